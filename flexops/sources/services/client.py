"""Requests to one web source: paced, retried, over by a deadline, and with the token kept out of all else."""

import os
import re
import threading
import time
from collections import defaultdict, deque
from collections.abc import Mapping
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from flexops.core.errors import InputError
from flexops.core.fields import LOOPBACK_HOSTS
from flexops.core.retrying import NoAnswer, retried
from flexops.net import http
from flexops.net.http import Response, request
from flexops.net.tokens import without_tokens
from flexops.sources.services.documents import MAX_BYTES, MAX_DOCUMENTS, reading, unpacked
from flexops.sources.services.web_source import WebSource

ATTEMPTS = 4
_SHORTEST_TOKEN = 8
_tokens: set[str] = set()
_sent: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=100))
_pace_lock = threading.Lock()


class SourceDown(NoAnswer):
    """The web source gave nothing of use."""


def token_of(source: WebSource) -> str | None:
    if (variable := source.token_variable()) is None:
        return None
    usual = urlsplit(str(type(source).model_fields["base_url"].default)).hostname
    is_elsewhere = urlsplit(source.base_url).hostname not in (usual, *LOOPBACK_HOSTS)
    if is_elsewhere and "token_env" not in source.model_fields_set:
        raise InputError(
            f"{source.label}: base_url is not its provider's, so the token in {variable} is not sent there. "
            "Name the variable that holds that server's token as token_env."
        )
    token = os.environ.get(variable, "").strip()
    if len(token) < _SHORTEST_TOKEN or not (token.isascii() and token.isprintable()):
        cause = "does not hold a whole token" if token else "is not set"
        raise InputError(
            f"{source.label}: the environment variable {variable} {cause}. Set it to your token."
        )
    _tokens.add(token)
    return token


class WebSourceClient:
    def __init__(self, source: WebSource, zone: ZoneInfo) -> None:
        self._source, self._zone, self._token = source, zone, token_of(source)
        self._deadline = time.monotonic() + source.timeout_seconds
        self._requests = 0

    def get(self, root: str, path: str, query: Mapping[str, str], optional: bool = False) -> list[bytes]:
        """Only documents that can be read come back, so that half a reply is asked for again."""
        self._requests += 1
        if self._requests > MAX_DOCUMENTS:
            raise SourceDown(f"it has over {MAX_DOCUMENTS} pages. Check the base_url.")
        first_pause = self._source.timeout_seconds / 60
        return retried(lambda: self._attempt(root + path, query, optional), ATTEMPTS, first_pause, self._left)

    def _attempt(self, url: str, query: Mapping[str, str], optional: bool) -> list[bytes]:
        self._keep_pace()
        response = self._request(url, query)
        status, body = response.status, response.body
        if status == 204 or (optional and (status == 404 or (status == 200 and not body))):
            return []
        if response.is_transient_error:
            raise SourceDown(f"it answered HTTP {status}.", retry_after_seconds=response.retry_after_seconds)
        if status != 200 and not (status == 400 and self._source.says_no_data(body)):
            mend = "the token, which may have expired" if status in (401, 403) else "the source's settings"
            raise SourceDown(f"it answered HTTP {status}{_reason(body)}. Check {mend}.", lasting=True)
        try:
            with reading(self._source.label):
                documents = [_hidden(document) for document in unpacked(body)]
                for document in documents:
                    self._source.parse(document, self._zone)
        except InputError as error:
            raise SourceDown(str(error).removeprefix(f"{self._source.label}: ")) from None
        return documents

    def _request(self, url: str, query: Mapping[str, str]) -> Response:
        headers, secret = self._source.credentials(self._token) if self._token else ({}, {})
        try:
            return request(
                url,
                deadline=self._deadline,
                max_bytes=MAX_BYTES,
                query={**query, **secret},
                headers=headers,
                token=self._token,
                follow_redirects=True,
                # A dead address must leave time for another. A slow reply may take all that is left.
                max_connect_seconds=self._source.timeout_seconds / 3,
            )
        except http.TimedOut:
            raise SourceDown("it did not answer in time.") from None
        except http.ResponseTooLarge as error:
            raise SourceDown(f"{error}. Ask for less.", lasting=True) from None
        except http.UntrustedCertificate:
            raise SourceDown("its certificate was not accepted. Check the base_url.", lasting=True) from None
        except http.RequestFailed:
            raise SourceDown("the connection failed or broke off.") from None

    def _keep_pace(self) -> None:
        with _pace_lock:
            sent, now = _sent[urlsplit(self._source.base_url).netloc], time.monotonic()
            due = max([now, *(sent[-count] + gap for count, gap in self._source.PACE if len(sent) >= count)])
            if due >= self._deadline:
                raise SourceDown("there was no time for all its requests. The next run carries on.")
            sent.append(due)
        time.sleep(due - now)

    def _left(self) -> float:
        return self._deadline - time.monotonic()


def _reason(body: bytes) -> str:
    """What ENTSO-E, Fingrid and Open-Meteo say of a request that they refuse."""
    found = re.search(rb'(?:<text>|"(?:reason|message)"\s*:\s*")([ !#-;=-~]{1,200})', _hidden(body))
    return f" ({found[1].decode()})" if found else ""


def _hidden(content: bytes) -> bytes:
    # Latin-1 gives every byte back as it was, whatever the document's encoding.
    return without_tokens(content.decode("latin-1"), *_tokens).encode("latin-1")
