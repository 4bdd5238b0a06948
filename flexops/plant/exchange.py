"""One HTTP exchange with the plant, bounded in time, size and attempts."""

import os
import time
from collections.abc import Container

from flexops.core.errors import FlexopsError, InputError
from flexops.core.retrying import NoAnswer, retried
from flexops.net import http
from flexops.net.tokens import checked_token

ATTEMPTS = 3
TIMEOUT_SECONDS = 5.0
PAUSE_SECONDS = 0.5
MAX_BYTES = 10_000_000


class Refused(FlexopsError):
    """The server answered, and not with success."""

    def __init__(self, message: str, response: http.Response) -> None:
        super().__init__(message)
        self.response = response


class _ServerError(NoAnswer):
    def __init__(self, response: http.Response) -> None:
        super().__init__(f"answered {response.status}")
        self.response = response


def exchange(
    url: str,
    token_env: str | None,
    body: bytes | None = None,
    attempts: int = ATTEMPTS,
    *,
    seconds: float | None = None,
    read_any_reply: bool = False,
) -> http.Response:
    """GET, or POST a JSON body. A failure is a FlexopsError that never quotes the reply or the token."""
    token = token_for(url, token_env) if token_env else None
    # Of a refusal, and of set-points that were taken, the status mostly says all.
    read = range(1000) if read_any_reply else range(200, 300) if body is None else ()
    try:
        return retried(
            lambda: _attempt(url, token, body, seconds or TIMEOUT_SECONDS, read), attempts, PAUSE_SECONDS
        )
    except NoAnswer as error:
        tries = f", in the last of {attempts} attempts" if attempts > 1 else ""
        message = f"{url} {error}{tries}. Check that it is up."
        if isinstance(error, _ServerError):
            raise Refused(message, error.response) from None
        raise FlexopsError(message) from None


def token_for(url: str, token_env: str) -> str:
    if not os.environ.get(token_env):
        raise InputError(f"{url} needs a token, but {token_env} is not set. Set it in the environment.")
    return checked_token(os.environ[token_env], token_env)


def _attempt(
    url: str, token: str | None, body: bytes | None, seconds: float, read: Container[int]
) -> http.Response:
    headers = {} if body is None else {"Content-Type": "application/json"}
    if token:
        headers["Authorization"] = f"Bearer {token}"
    try:
        response = http.request(
            url,
            deadline=time.monotonic() + seconds,
            max_bytes=MAX_BYTES,
            body=body,
            headers=headers,
            token=token,
            read_body_of=read,
        )
    except http.TimedOut:
        raise NoAnswer(f"did not answer within {seconds:g} s") from None
    except http.ResponseTooLarge:
        raise FlexopsError(
            f"{url} sent more than {MAX_BYTES // 10**6} MB. Send only the latest readings."
        ) from None
    except http.UntrustedCertificate:
        raise FlexopsError(f"{url} has no trusted TLS connection. Check its certificate.") from None
    except http.UnusableAddress:
        raise InputError(f"{url} is not a usable address. Check its host and port.") from None
    except http.RequestFailed:
        raise NoAnswer("could not be reached, or broke off") from None
    _check_status(url, response)
    return response


def _check_status(url: str, response: http.Response) -> None:
    status = response.status
    if response.is_transient_error:
        raise _ServerError(response)
    if 300 <= status < 400:
        raise FlexopsError(
            f"{url} answered {status}, a redirect, which is never followed. Give the final url."
        )
    if status >= 400:
        mend = "Check token_env and its token." if status in (401, 403) else "Check the url."
        raise Refused(f"{url} answered {status}. {mend}", response)
