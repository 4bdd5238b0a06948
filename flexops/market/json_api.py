"""The BSP's JSON API, as docs/reference/bsp-api.md describes it: its replies, and our client."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime
from itertools import pairwise
from math import inf
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError

from flexops.core.fields import LARGEST
from flexops.core.flag import Flag
from flexops.core.orders import Order, Orders
from flexops.core.wire import MOST_PAID_EUR_PER_KWH, Label, Many, Wire
from flexops.market.http import ask_market
from flexops.market.transport import Held, Receipt, Rejected, Revision, Stale, Unreachable, quoted
from flexops.net.http import Response
from flexops.net.tokens import checked_token, without_tokens
from flexops.products.books import Book, Day

BOOKS = "/v1/books"
ORDERS = "/v1/orders"

Reply = TypeVar("Reply", bound=BaseModel)

_LEAST_KWH = 1e-9
# From full import to full export is twice, and members may have left since the offer.
_MOST_TIMES_CONNECTED = 5


def _plausible(order: Order) -> Order:
    if not _LEAST_KWH <= order.energy_kwh <= LARGEST:
        raise ValueError(f"energy_kwh is {order.energy_kwh:g}, but it must be {_LEAST_KWH:g} to {LARGEST:g}")
    if abs(price := order.price_eur_per_kwh) > MOST_PAID_EUR_PER_KWH:
        raise ValueError(f"price_eur_per_kwh is {price:g}, but no market pays beyond {MOST_PAID_EUR_PER_KWH}")
    return order


PlausibleOrder = Annotated[Order, AfterValidator(_plausible)]
"""As it arrives. One that is on record is read as it is."""


class Acceptance(Receipt):
    """The receipt. A repeated key gets the first one again."""

    superseded: bool
    """Whether a later revision has replaced this one since."""


class Holdings(Wire):
    """What the BSP has accepted."""

    model_config = ConfigDict(extra="ignore")

    revisions: Many[Held]
    """Oldest first. For each site, day, product and hour, the last one stands."""


class DayOrders(Wire):
    """All that the BSP has ordered of a site for one delivery day, so far."""

    model_config = ConfigDict(extra="ignore")

    # No field has a default, so that a stray reply cannot pass for a day without orders.
    site: Label
    day: Day
    awards: Many[PlausibleOrder]
    """What the site must be ready to deliver."""
    activations: Many[PlausibleOrder]
    """What it must deliver. Those that overlap add up."""


class Refusal(Wire):
    """Why a request was refused. Nothing was changed."""

    model_config = ConfigDict(extra="ignore")

    reasons: Many[str]
    """For people to read."""


def described(fault: Mapping[str, Any]) -> str:
    """One of pydantic's faults: where, and what."""
    # pydantic names the kind of book as if it were a field.
    place = ".".join(str(part) for before, part in pairwise((None, *fault["loc"])) if before != "book")
    return f"{place or 'body'}: {fault['msg'].removeprefix('Value error, ')}"


@dataclass(frozen=True)
class JsonClient:
    """A `Transport` for the JSON API."""

    url: str
    token: str = field(repr=False)
    timeout_seconds: float = 20
    sandbox_time: Callable[[], datetime] | None = None
    """The clock of a rehearsal."""
    connected_kw: float = inf
    """The members' `contracted_kw`, added up."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "token", checked_token(self.token, "The BSP's token"))

    def send(self, revision: Revision, key: str, seconds: float) -> Receipt:
        deadline = self._deadline(seconds)
        headers = {"Idempotency-Key": key, "Content-Type": "application/json"}
        body = revision.model_dump_json().encode()
        reply = self._read(Acceptance, self._request(BOOKS, deadline, headers, body))
        if reply.idempotency_key != key:
            raise Unreachable(f"{self.url} answered with the receipt of another offer.")
        if reply.superseded:
            raise Stale(f"Revision {revision.revision} has been replaced at {self.url}.")
        return Receipt(**dict(reply))

    def remarks(self, book: Book) -> list[Flag]:
        return []

    def held(
        self, site: str, day: date, product: str, seconds: float, hour: datetime | None = None
    ) -> tuple[Held, ...]:
        query = {"site": site, "day": day.isoformat(), "product": product}
        if hour:
            query["hour"] = hour.isoformat()
        reply = self._read(Holdings, self._request(BOOKS, self._deadline(seconds), query=query))
        # Another site's revision must never be taken for ours, even from a BSP that ignores the filter.
        wanted = (site, day, product, hour)
        return tuple(
            h for h in reply.revisions if (h.book.site, h.book.day, h.book.product, h.book.own_hour) == wanted
        )

    def orders(self, site: str, day: date, seconds: float) -> Orders:
        query = {"site": site, "day": day.isoformat()}
        reply = self._read(DayOrders, self._request(ORDERS, self._deadline(seconds), query=query))
        if (reply.site, reply.day) != (site, day):
            raise Unreachable(f"{self.url} answered with the orders of another site or day.")
        for order in (*reply.awards, *reply.activations):
            if order.power_kw > _MOST_TIMES_CONNECTED * self.connected_kw:
                raise Rejected(
                    f"{self.url} orders {order.power_kw:g} kW from {order.start:%Y-%m-%d %H:%M} UTC, but the "
                    f"site's connections add up to {self.connected_kw:g} kW. Ask the BSP to correct it."
                )
        return Orders(awards=reply.awards, activations=reply.activations)

    def _deadline(self, seconds: float) -> float:
        return time.monotonic() + min(seconds, self.timeout_seconds)

    def _request(
        self,
        path: str,
        deadline: float,
        headers: Mapping[str, str] | None = None,
        body: bytes | None = None,
        query: Mapping[str, str] | None = None,
    ) -> Response:
        headers = {**(headers or {}), "Authorization": f"Bearer {self.token}"}
        if self.sandbox_time:
            headers["Sandbox-Time"] = self.sandbox_time().isoformat()
        return ask_market(self.url, path, deadline, headers, body=body, query=query, token=self.token)

    def _read(self, kind: type[Reply], response: Response) -> Reply:
        status = response.status
        if 200 <= status < 300:
            try:
                return kind.model_validate_json(response.body)
            except ValidationError as error:
                fault = self._quoted(described(error.errors()[0]))
                raise Unreachable(
                    f"{self.url} answered {status}, but cut short or not in this API ({fault})."
                ) from None
        message = f"{self.url} answered {status}: {self._quoted(_reasons(response))}"
        if response.is_transient_error:
            raise Unreachable(message, response.retry_after_seconds)
        raise Stale(message) if status == 409 else Rejected(message)

    def _quoted(self, text: str) -> str:
        """Others' words, made fit for logs and files: one line, short, and without the token."""
        return quoted(without_tokens(text, self.token))


def _reasons(response: Response) -> str:
    if 300 <= response.status < 400:
        return "a redirect, which is never followed. Give the final address as the market's url."
    try:
        return "; ".join(Refusal.model_validate_json(response.body).reasons)
    except ValidationError:
        return response.text.strip() or response.reason
