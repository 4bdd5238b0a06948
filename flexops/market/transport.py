"""What a protocol must do to carry books. Retries, revisions and the gate are the same for all."""

from collections.abc import Sequence
from datetime import date, datetime
from typing import Annotated, NamedTuple, Protocol, runtime_checkable

from pydantic import ConfigDict, Field

from flexops.core.direction import ByDirection
from flexops.core.errors import FlexopsError
from flexops.core.flag import Flag
from flexops.core.orders import Order, Orders
from flexops.core.retrying import NoAnswer
from flexops.core.wire import Instant, Wire, json_digest
from flexops.products.books import AnyBook, Book

_LONGEST_REASON = 1000


class Unreachable(NoAnswer):
    """The BSP gave no usable answer, so it may or may not hold the book. Trying again is safe."""


class Rejected(FlexopsError):
    """The BSP said no, and would say so again."""


class Stale(Rejected):
    """The BSP holds a revision that the sender did not know of."""


class BelowMinimum(FlexopsError):
    """The book is too small for the market. It waits in its pool, and may yet leave with other sites'."""


class NotCarried(FlexopsError):
    """The market has no document for this book, so nothing leaves."""


class Revision(Wire):
    """One version of a book."""

    revision: Annotated[int, Field(ge=1, lt=2**31)]
    """Higher than any that the BSP holds for this site, day, product and hour. Numbers may be skipped."""
    book: AnyBook


class Receipt(Wire):
    """The BSP's word that it took a revision."""

    # A BSP that adds a field to its reply has still accepted the offer.
    model_config = ConfigDict(extra="ignore")

    receipt_id: str
    """The BSP's own reference."""
    idempotency_key: str
    """The key that the revision was sent under."""
    received_at: Instant
    """On the BSP's clock."""


class Held(Revision):
    """A revision that the BSP has accepted."""

    model_config = ConfigDict(extra="ignore")

    receipt: Receipt


def idempotency_key(book: Book, revision: int) -> str:
    """The same for the same site, day, product, content and revision, on any machine."""
    return json_digest([revision, book.model_dump(mode="json")])


def quoted(text: str) -> str:
    """Others' words, made fit for logs and files: one line, and short."""
    return "".join(letter if letter.isprintable() else " " for letter in text[:_LONGEST_REASON])


class Transport(Protocol):
    """One attempt a call, over within `seconds`, failing with `Unreachable`, `Stale` or `Rejected`."""

    def send(self, revision: Revision, key: str, seconds: float) -> Receipt:
        """Hand over a revision. The same key again must not make a second offer."""

    def remarks(self, book: Book) -> list[Flag]:
        """Where the market holds less than this book, which was sent last."""

    def held(
        self, site: str, day: date, product: str, seconds: float, hour: datetime | None = None
    ) -> Sequence[Held] | None:
        """Every revision that the BSP has accepted, oldest first, or None if this protocol cannot ask."""

    def orders(self, site: str, day: date, seconds: float) -> Orders:
        """All that the BSP has awarded and activated for a delivery day, so far."""


class Caveats(NamedTuple):
    """What a day's orders do not show."""

    flags: Sequence[Flag] = ()
    lacking: Sequence[str] = ()
    """What is yet to come, before the day's bills can be final."""
    covered_kw: ByDirection | None = None
    """How much of the site's awards its bidding group's bids cover, in each quarter-hour, if it is in one."""
    unheard: Sequence[Order] = ()
    """The activations that became known only when they were over."""

    def adding(self, flag: Flag, lacking: str) -> "Caveats":
        return self._replace(flags=[*self.flags, flag], lacking=[*self.lacking, lacking])


@runtime_checkable
class HasCaveats(Protocol):
    """A transport whose orders may be known only in part."""

    def caveats(self, site: str, day: date) -> Caveats: ...
