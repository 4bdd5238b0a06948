"""Bearer tokens by OAuth2's client credentials grant (RFC 6749, section 4.4)."""

import os
from dataclasses import dataclass, field
from typing import Self

from authlib.oauth2.rfc6749.parameters import prepare_token_request
from pydantic import BaseModel, ValidationError

from flexops.core.errors import InputError
from flexops.market.http import ask_market
from flexops.market.transport import Unreachable
from flexops.net.tokens import checked_token
from flexops.site.markets import OAuth

_FORM = {"Content-Type": "application/x-www-form-urlencoded", "Accept": "application/json"}


class _Grant(BaseModel):
    access_token: str


@dataclass(frozen=True)
class ClientCredentials:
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
