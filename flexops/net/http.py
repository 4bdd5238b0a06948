"""One HTTP request, bounded in time and size however the other side behaves."""

import logging
import time
from collections.abc import Container, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from threading import Thread
from urllib.parse import urlsplit

import requests
import urllib3

from flexops.core.errors import FlexopsError
from flexops.core.fields import LOOPBACK_HOSTS
from flexops.net.tokens import without_tokens

_ANY_STATUS = range(1000)
_tokens_sent: set[str] = set()


class RequestFailed(FlexopsError):
    """No whole response came. The message gives the cause in a few words, and never the token."""


class TimedOut(RequestFailed):
    """The deadline passed, or connecting took too long."""


class ResponseTooLarge(RequestFailed):
    """The body, once decompressed, is over the caller's limit."""


class UntrustedCertificate(RequestFailed):
    """No TLS connection could be agreed."""


class UnusableAddress(RequestFailed):
    """The URL is malformed."""


@dataclass(frozen=True)
class Response:
    status: int
    reason: str
    headers: Mapping[str, str]
    body: bytes

    @property
    def text(self) -> str:
        return self.body.decode(errors="replace")

    @property
    def is_transient_error(self) -> bool:
        """Whether the status says that the same request may succeed later."""
        return self.status in (408, 429) or self.status >= 500

    @property
    def retry_after_seconds(self) -> float:
        """How long the server asks us to wait, which it may give as a date. 0 if it does not say."""
        try:
            return urllib3.Retry().parse_retry_after(self.headers.get("Retry-After", "0"))
        except urllib3.exceptions.InvalidHeader:
            return 0


def request(
    url: str,
    *,
    deadline: float,
    max_bytes: int,
    body: bytes | None = None,
    query: Mapping[str, str] | None = None,
    headers: Mapping[str, str] | None = None,
    token: str | None = None,
    follow_redirects: bool = False,
    max_connect_seconds: float = float("inf"),
    read_body_of: Container[int] = _ANY_STATUS,
) -> Response:
    """GET, or POST a `body`, once. Any status is a `Response`, and anything else a `RequestFailed`.

    `deadline` is on the monotonic clock, and covers all from the name lookup to the last byte.
    `token` is the secret that `headers` or `query` carry: it follows no redirect and reaches no log or error.
    The response's body is left empty unless its status is in `read_body_of`.
    """
    if (seconds := deadline - time.monotonic()) <= 0:
        raise TimedOut("no time was left")
    if token:
        _tokens_sent.add(token)
    outcome: Future[Response] = Future()
    responses: list[Response] = []

    def receive(reply: requests.Response, **_: object) -> None:
        with reply:
            content = _read(reply, deadline, max_bytes) if reply.status_code in read_body_of else b""
        responses.append(Response(reply.status_code, reply.reason, reply.headers, content))

    def send() -> None:
        try:
            host = urlsplit(url).hostname or ""
            with _Session() as session:
                session.request(
                    "GET" if body is None else "POST",
                    url,
                    params=query,
                    headers=headers,
                    data=_ExpiringBody(body, deadline) if body else None,
                    # A proxy cannot reach our loopback, and should not see the token.
                    proxies={"no_proxy": host} if host in LOOPBACK_HOSTS else None,
                    timeout=(min(seconds, max_connect_seconds), seconds),
                    allow_redirects=follow_redirects and not token,
                    stream=True,
                    # Read in a hook, or requests would first read a redirect's body, without any limit.
                    hooks={"response": receive},
                )
            outcome.set_result(responses[-1])
        except Exception as error:
            # requests reports a body that expired as a broken connection.
            outcome.set_exception(TimeoutError() if time.monotonic() >= deadline else error)

    # requests times each read alone, so a name lookup or a trickle of headers could outlast the deadline.
    Thread(target=send, daemon=True).start()
    # The libraries' errors hold the URL, and so the token: none is chained.
    try:
        return outcome.result(deadline - time.monotonic())
    except (TimeoutError, requests.Timeout, urllib3.exceptions.TimeoutError):
        raise TimedOut("it did not answer in time") from None
    except requests.exceptions.SSLError as error:
        raise UntrustedCertificate(without_tokens(_root_cause(error), token)) from None
    except ValueError:
        raise UnusableAddress("it is not a usable address") from None
    except (OSError, urllib3.exceptions.HTTPError) as error:
        raise RequestFailed(without_tokens(_root_cause(error), token)) from None


class _Session(requests.Session):
    """It takes proxies and certificates from the environment, but no login from ~/.netrc or from a URL.

    Each serves one request, so no cookie outlives that.
    """

    def __init__(self) -> None:
        super().__init__()
        self.auth = lambda prepared: prepared

    def rebuild_auth(self, prepared_request: requests.PreparedRequest, response: requests.Response) -> None:
        prepared_request.headers.pop("Authorization", None)


@dataclass(frozen=True)
class _ExpiringBody:
    """It is not sent if the connection took until the deadline to open, since the caller has given up."""

    content: bytes
    deadline: float

    def __len__(self) -> int:
        return len(self.content)

    def __iter__(self) -> Iterator[bytes]:
        if time.monotonic() >= self.deadline:
            raise TimeoutError
        yield self.content


def _read(reply: requests.Response, deadline: float, max_bytes: int) -> bytes:
    content = bytearray()
    while part := reply.raw.read1(2**16, decode_content=True):
        content += part
        if len(content) > max_bytes:
            raise ResponseTooLarge(f"its reply is over {max_bytes / 10**6:g} MB")
        if time.monotonic() >= deadline:
            raise TimeoutError
    return bytes(content)


def _root_cause(error: BaseException) -> str:
    while cause := error.__cause__ or error.__context__:
        error = cause
    return getattr(error, "strerror", None) or str(error)


def _hide_tokens(record: logging.LogRecord) -> bool:
    record.msg, record.args = without_tokens(record.getMessage(), *_tokens_sent), None
    record.exc_info = None
    return True


# urllib3 logs each URL when debugging, and warns with it of a malformed header.
for _logger in ("urllib3.connectionpool", "urllib3.connection"):
    logging.getLogger(_logger).addFilter(_hide_tokens)
