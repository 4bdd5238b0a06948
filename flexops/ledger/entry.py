"""An entry of the ledger: what one step of one run read or decided. It never changes once it is written."""

import secrets
from datetime import date, datetime
from enum import StrEnum
from functools import cached_property

from pydantic import BaseModel, ConfigDict

from flexops.core.basis import Mode
from flexops.core.flag import Flag


class Job(StrEnum):
    DAY_AHEAD = "day_ahead"
    REAL_TIME = "real_time"
    SETTLEMENT = "settlement"
    CONTROL = "control"


class Kind(StrEnum):
    """The steps of a job are drafts, until its last entry rests on them and makes them real."""

    INGEST = "ingest"
    VALIDATE = "validate"
    BASELINE = "baseline"
    CURVE = "curve"
    OFFER = "offer"
    RESERVE = "reserve"
    PLAN = "submit"
    """Makes a day-ahead plan real."""
    OBSERVE = "observe"
    RESCHEDULE = "reschedule"
    """Makes an hourly run real."""
    CLOSE = "close"
    SETTLE = "settle"
    """Makes a settlement real."""
    SENT = "sent"
    """What became of the day's books so far."""
    ORDERS = "orders"
    """What the buyer has ordered for the day so far."""
    FLAGS = "flags"
    """They replace earlier ones of the same `part` and `start`."""
    BACKTEST = "backtest"
    """How far a backtest has come with the day."""


NOTES = (Kind.SENT, Kind.ORDERS, Kind.FLAGS, Kind.BACKTEST)
"""No steps of a job. They hold whatever becomes of their run."""


def new_id() -> str:
    return secrets.token_hex(6)


class Author(BaseModel):
    """The run that wrote an entry."""

    model_config = ConfigDict(frozen=True)

    id: str
    job: Job
    mode: Mode
    at: datetime
    dag_run: str | None = None


class Entry(BaseModel):
    """Its rows are in `file`. The fields' names are a stored format."""

    model_config = ConfigDict(frozen=True)

    id: str
    day: date
    kind: Kind
    part: str = ""
    """Tells apart those that one run has of a kind, such as the curves."""
    run: Author
    written_at: datetime
    timezone: str
    version: str | None = None
    """Of the site file that it was made on."""
    rests_on: tuple[str, ...] = ()
    tables: tuple[str, ...] = ()
    file: str = ""
    flags: tuple[Flag, ...] = ()
    reason: str | None = None
    """Why inputs were refused, or why a settlement differs from the one before."""

    start: datetime | None = None
    end: datetime | None = None
    """The time that an hourly step's rows cover. It may reach into other days."""
    counts_from: datetime | None = None
    """When a day-ahead plan became the active one, or a reschedule's site file began to count."""

    digest: str | None = None
    """Of a day-ahead step's site, or of all that a backtest read."""
    book: str | None = None
    """The digest of the book that an offer makes."""
    is_cut_short: bool = False

    follows: str | None = None
    """The earlier settlement that a closed day opened with."""
    lacking: tuple[str, ...] = ()
    """What the buyer has yet to give."""
    corrects_site: bool = False
    """Whether the day was closed on `version`, in place of the site files that it was run on."""
    is_provisional: bool = False
    unsure_since: date | None = None
    """The latest day whose estimates may yet change what a settlement leaves to the next."""

    seconds: float = 0
    starts_afresh: bool = False
    """Whether a backtest begins with this day, and owes nothing to the days before."""

    @cached_property
    def is_live(self) -> bool:
        return self.run.mode is Mode.LIVE
