"""Posting to a DSO: through its redirects, and with a bearer token if it wants one."""

import os
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import urljoin, urlsplit

from authlib.oauth2.rfc6749.parameters import prepare_token_request
from pydantic import BaseModel, ValidationError

from flexops.core.errors import InputError
from flexops.market.http import ask_market
from flexops.market.transport import Rejected, Unreachable, quoted
from flexops.net.http import Response
from flexops.net.tokens import checked_token, without_tokens
from flexops.site.markets import OAuth, UftpMarket

_FORM = {"Content-Type": "application/x-www-form-urlencoded", "Accept": "application/json"}


class _Grant(BaseModel):
    access_token: str


@dataclass(frozen=True)
class ClientCredentials:
    """Gets bearer tokens by OAuth2's client credentials grant (RFC 6749, section 4.4)."""

    token_url: str
    id: str = field(repr=False)
    secret: str = field(repr=False)

    @classmethod
    def of(cls, settings: OAuth) -> Self:
        def variable(setting: str) -> str:
            # The name is not quoted, in case the secret itself was written there.
            if not (value := os.environ.get(getattr(settings, setting), "").strip()):
                raise InputError(
                    f"{settings.token_url} needs client credentials, but the variable that "
                    f"oauth.{setting} names is not set. Set it in the environment."
                )
            return value

        return cls(settings.token_url, variable("client_id_env"), variable("client_secret_env"))

    def new_token(self, deadline: float) -> str:
        """No redirect is followed and no reply is quoted, since either could give the secret away."""
        url = self.token_url
        # Authlib's own session would bypass the limits of flexops.net.
        form = prepare_token_request("client_credentials", client_id=self.id, client_secret=self.secret)
        reply = ask_market(url, "", deadline, _FORM, body=form.encode(), token=self.secret)
        if reply.is_transient_error:
            raise Unreachable(f"{url} answered {reply.status}.", reply.retry_after_seconds)
        if reply.status in (400, 401, 403):
            raise InputError(f"{url} answered {reply.status}. Check the client's id and secret.")
        try:
            return checked_token(_Grant.model_validate_json(reply.body).access_token, "")
        except (ValidationError, InputError):
            raise InputError(f"{url} answered {reply.status} with no token. Check oauth.token_url.") from None


_MOST_REDIRECTS = 5
# UFTP's 419 says that our key could not be looked up yet.
_TEMPORARY = (404, 419)
_tokens: dict[ClientCredentials, str] = {}


@dataclass(frozen=True)
class Endpoint:
    url: str
    credentials: ClientCredentials | None

    @classmethod
    def of(cls, market: UftpMarket) -> Self:
        return cls(market.url, ClientCredentials.of(market.oauth) if market.oauth else None)

    def post(self, signed: bytes, deadline: float) -> None:
        """Deliver it, which says nothing of whether the DSO agrees."""
        if not (credentials := self.credentials):
            return self._post(signed, None, deadline)
        if token := _tokens.get(credentials):
            try:
                return self._post(signed, token, deadline)
            except Rejected:
                # It may have expired or been withdrawn, which servers say with 400, 401 or 403.
                _tokens.pop(credentials, None)
        token = _tokens[credentials] = credentials.new_token(deadline)
        return self._post(signed, token, deadline)

    def _post(self, signed: bytes, token: str | None, deadline: float) -> None:
        url, reply = self.url, self._ask(self.url, signed, token, deadline)
        for _ in range(_MOST_REDIRECTS):
            if not (300 <= reply.status < 400 and (location := reply.headers.get("Location"))):
                break
            try:
                reply = self._ask(url := redirected(url, location), signed, token, deadline)
            except (InputError, Unreachable) as error:
                cause = quoted(without_tokens(str(error), token))
                raise Unreachable(f"{self.url} redirects in vain. {cause}") from None
        if 200 <= (status := reply.status) < 300:
            return
        cause = f"{url} answered {status}: {reply.text.strip() or reply.reason}"
        if token and not self._is_own(url):
            cause = f"{self.url} redirects to another server, which gets no token. {cause}"
        cause = quoted(without_tokens(cause, token))
        if status < 400 or status in _TEMPORARY or reply.is_transient_error:
            raise Unreachable(cause, reply.retry_after_seconds)
        raise Rejected(cause)

    def _ask(self, url: str, signed: bytes, token: str | None, deadline: float) -> Response:
        headers = {"Content-Type": "text/xml; charset=utf-8"}
        if token and self._is_own(url):
            headers["Authorization"] = f"Bearer {token}"
        return ask_market(url, "", deadline, headers, body=signed, token=token)

    def _is_own(self, url: str) -> bool:
        """Host and port are compared as written, since parsers disagree on odd ones."""
        return urlsplit(url.lower())[:2] == urlsplit(self.url.lower())[:2]


def redirected(url: str, location: str) -> str:
    try:
        scheme = urlsplit(target := urljoin(url, location)).scheme
    except ValueError:
        raise Unreachable(f"{location} is not a usable address.") from None
    if scheme not in ("https", urlsplit(url).scheme):
        raise Unreachable(f"{target} is not an https address.")
    return target
