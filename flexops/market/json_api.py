"""The BSP's JSON API, as docs/bsp-api.md describes it: its replies, and our client."""

import re
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from email.utils import parsedate_to_datetime
from itertools import pairwise
from threading import Thread
from typing import Any, TypeVar
from urllib.parse import urlsplit

import requests
from pydantic import BaseModel, ConfigDict, ValidationError

from flexops.errors import InputError
from flexops.market.offers import Day, Label, Wire
from flexops.market.orders import Order, Orders
from flexops.market.transport import Held, Receipt, Rejected, Revision, Stale, Unreachable

BOOKS = "/v1/books"
ORDERS = "/v1/orders"
_LONGEST_REASON = 1000
_LOOPBACK = ("127.0.0.1", "::1", "localhost")

Reply = TypeVar("Reply", bound=BaseModel)


class Acceptance(Receipt):
    """The receipt. A repeated key gets the first one again."""

    superseded: bool
    """Whether a later revision has replaced this one since."""


class Holdings(Wire):
    """What the BSP has accepted."""

    model_config = ConfigDict(extra="ignore")

    revisions: tuple[Held, ...]
    """Oldest first. For each site, day, product and hour, the last one stands."""


class DayOrders(Wire):
    """All that the BSP has ordered of a site for one delivery day, so far."""

    model_config = ConfigDict(extra="ignore")

    # No field has a default, so that a stray reply cannot pass for a day without orders.
    site: Label
    day: Day
    awards: tuple[Order, ...]
    """What the site must be ready to deliver."""
    activations: tuple[Order, ...]
    """What it must deliver. Those that overlap add up."""


class Refusal(Wire):
    """Why a request was refused. Nothing was changed."""

    model_config = ConfigDict(extra="ignore")

    reasons: tuple[str, ...]
    """For people to read."""


def described(fault: Mapping[str, Any]) -> str:
    """One of pydantic's faults: where, and what."""
    # pydantic names the kind of book as if it were a field.
    place = ".".join(str(part) for before, part in pairwise((None, *fault["loc"])) if before != "book")
    return f"{place or 'body'}: {fault['msg'].removeprefix('Value error, ')}"


def checked_token(token: str, source: str) -> str:
    """Refuse what cannot be a header here, since the HTTP library's own error would quote it."""
    if not re.fullmatch(r"[!-~]+", token := token.strip()):
        raise InputError(f"{source} must be ASCII letters, digits and punctuation. Copy it again.")
    return token


@dataclass(frozen=True)
class JsonClient:
    """A `Transport` for the JSON API."""

    url: str
    token: str = field(repr=False)
    timeout_seconds: float = 20
    sandbox_time: Callable[[], datetime] | None = None
    """The clock of a rehearsal."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "token", checked_token(self.token, "The BSP's token"))

    def send(self, revision: Revision, key: str, seconds: float) -> Receipt:
        deadline = self._deadline(seconds)
        headers = {"Idempotency-Key": key, "Content-Type": "application/json"}
        body = _Perishable(revision.model_dump_json().encode(), deadline)
        reply = self._read(Acceptance, self._request("POST", BOOKS, deadline, headers, data=body))
        if reply.idempotency_key != key:
            raise Unreachable(f"{self.url} answered with the receipt of another offer.")
        if reply.superseded:
            raise Stale(f"Revision {revision.revision} has been replaced at {self.url}.")
        return Receipt(**dict(reply))

    def held(
        self, site: str, day: date, product: str, seconds: float, hour: datetime | None = None
    ) -> tuple[Held, ...]:
        query = {"site": site, "day": day.isoformat(), "product": product, "hour": hour and hour.isoformat()}
        reply = self._read(Holdings, self._request("GET", BOOKS, self._deadline(seconds), {}, params=query))
        # Another site's revision must never be taken for ours, even from a BSP that ignores the filter.
        wanted = (site, day, product, hour)
        return tuple(
            h for h in reply.revisions if (h.book.site, h.book.day, h.book.product, h.book.own_hour) == wanted
        )

    def orders(self, site: str, day: date, seconds: float) -> Orders:
        query = {"site": site, "day": day.isoformat()}
        reply = self._read(DayOrders, self._request("GET", ORDERS, self._deadline(seconds), {}, params=query))
        if (reply.site, reply.day) != (site, day):
            raise Unreachable(f"{self.url} answered with the orders of another site or day.")
        return Orders(awards=reply.awards, activations=reply.activations)

    def _deadline(self, seconds: float) -> float:
        return time.monotonic() + min(seconds, self.timeout_seconds)

    def _request(
        self, method: str, path: str, deadline: float, headers: dict[str, str], **content: Any
    ) -> requests.Response:
        if (seconds := deadline - time.monotonic()) <= 0:
            raise Unreachable(f"No time was left to reach {self.url}.")
        if self.sandbox_time:
            headers = headers | {"Sandbox-Time": self.sandbox_time().isoformat()}
        answer: Future[requests.Response] = Future()

        def exchange() -> None:
            try:
                with requests.Session() as session:
                    # A proxy cannot reach our loopback, and should not see the token.
                    session.trust_env = urlsplit(self.url).hostname not in _LOOPBACK
                    session.auth = self._sign
                    session.headers.update(headers)
                    answer.set_result(
                        session.request(
                            method, self.url + path, timeout=seconds, allow_redirects=False, **content
                        )
                    )
            except Exception as error:
                answer.set_exception(error)

        # requests times each read alone, so a reply that trickles in could outlast the gate.
        Thread(target=exchange, daemon=True).start()
        try:
            return answer.result(seconds)
        except (TimeoutError, requests.Timeout):
            raise Unreachable(f"{self.url} did not answer within {seconds:.3g} s.") from None
        except ValueError:
            raise InputError(f"{self.url} is not a usable address. Check its host and port.") from None
        except OSError as error:
            raise Unreachable(f"{self.url} gave no answer: {self._quoted(_root_cause(error))}") from None

    def _sign(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        request.headers["Authorization"] = f"Bearer {self.token}"
        return request

    def _read(self, kind: type[Reply], response: requests.Response) -> Reply:
        status = response.status_code
        if 200 <= status < 300:
            try:
                return kind.model_validate_json(response.content)
            except ValidationError as error:
                fault = self._quoted(described(error.errors()[0]))
                raise Unreachable(
                    f"{self.url} answered {status}, but cut short or not in this API ({fault})."
                ) from None
        message = f"{self.url} answered {status}: {self._quoted(_reasons(response))}"
        if status in (408, 429) or status >= 500:
            raise Unreachable(message, _retry_after(response.headers.get("Retry-After", "")))
        raise Stale(message) if status == 409 else Rejected(message)

    def _quoted(self, text: str) -> str:
        """Others' words, made fit for logs and files: one line, short, and without the token."""
        text = text.replace(self.token, "[token]")[:_LONGEST_REASON]
        return "".join(letter if letter.isprintable() else " " for letter in text)


@dataclass(frozen=True)
class _Perishable:
    """A body that stays at home if the connection took until the deadline to open."""

    content: bytes
    deadline: float

    def __len__(self) -> int:
        return len(self.content)

    def __iter__(self) -> Iterator[bytes]:
        if time.monotonic() >= self.deadline:
            raise TimeoutError
        yield self.content


def _root_cause(error: BaseException) -> str:
    while cause := error.__cause__ or error.__context__:
        error = cause
    return getattr(error, "strerror", None) or str(error)


def _reasons(response: requests.Response) -> str:
    if 300 <= response.status_code < 400:
        return "a redirect, which is never followed. Give the final address as the market's url."
    try:
        return "; ".join(Refusal.model_validate_json(response.content).reasons)
    except ValidationError:
        return response.text.strip() or response.reason


def _retry_after(header: str) -> float:
    if header.strip().isdecimal():
        return float(header)
    try:
        return max((parsedate_to_datetime(header) - datetime.now(UTC)).total_seconds(), 0)
    except (TypeError, ValueError):
        return 0
