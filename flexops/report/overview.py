"""All sites on one page, each with today's and tomorrow's status. Those in trouble come first."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime

from flexops.core.errors import FlexopsError
from flexops.core.time import DAY
from flexops.report.attention import ERROR, WARNING
from flexops.report.devices import link_health
from flexops.report.page import KeyFigure, counted, render, span
from flexops.report.runs import OVERDUE, JobHistory, RunTrouble, run_troubles
from flexops.report.status import DayProgress, DayStatus, OfferStatus, day_status
from flexops.report.stored import StoredDay
from flexops.site.schema import Site
from flexops.store.parquet import Store


@dataclass(frozen=True)
class Row:
    """A site with its days, and with any error that keeps its file from loading."""

    name: str
    today: DayStatus | None = None
    tomorrow: DayStatus | None = None
    error: str | None = None
    devices: KeyFigure | None = None
    runs: Sequence[RunTrouble] = ()

    @property
    def days(self) -> list[DayStatus]:
        return [status for status in (self.today, self.tomorrow) if status]

    @property
    def rank(self) -> int:
        severities = {
            *(one.severity for one in self.days),
            *(one.severity for one in self.runs),
            self.devices and self.devices.tone,
        }
        return 0 if self.error or ERROR in severities else 1 if WARNING in severities else 2


def site_row(
    store: Store,
    site: Site,
    now: datetime | None = None,
    histories: Iterable[JobHistory] = (),
    error: str | None = None,
) -> Row:
    """Today is the site's own. With the `error` of its file, the site is as a run last read it."""
    now = now or datetime.now(UTC)
    today = now.astimezone(site.zone).date()
    try:
        days = [StoredDay(store, site, day, error) for day in (today, today + DAY)]
        first, second = (day_status(stored, now) for stored in days)
        has_run = days[0].record.was_running(now - OVERDUE)
    except FlexopsError as damage:
        return Row(site.name, error=error, runs=[RunTrouble(ERROR, str(damage))])
    if not (site.sells or site.control.link or site.control.posts_plans):
        # Nothing is owed by a site that is only planned, so its DAGs may rest.
        histories = [history for history in histories if not history.is_paused]
    troubles = run_troubles(histories, site.zone, now, has_run=has_run)
    return Row(site.name, first, second, error, devices=link_health(store, site, now), runs=troubles)


def overview_page(rows: Iterable[Row], link_of: Callable[[str, date], str | None]) -> str:
    """`link_of` gives the address of a site's report for a day, if it has one."""
    rows = sorted(rows, key=lambda row: (row.rank, row.name.casefold()))
    return render(
        "overview.html",
        site="flexops",
        title="All sites",
        subtitle=f"{counted(len(rows), 'site')}, each on its own clock. Those in trouble come first.",
        answers=[
            _offers("Offers for today", [row.today for row in rows if row.today]),
            _offers("Offers for tomorrow", [row.tomorrow for row in rows if row.tomorrow]),
            _trouble(rows),
        ],
        rows=rows,
        link=lambda status: status.stage is not DayProgress.NOT_STARTED and link_of(status.site, status.day),
        span=span,
    )


def _offers(question: str, days: list[DayStatus]) -> KeyFigure:
    offers = [
        status.offer for status in days if status.offer not in (OfferStatus.NOTHING, OfferStatus.TOO_NEW)
    ]
    if not offers:
        return KeyFigure(question, "None", "No site has an offer that was due.")
    rest = [
        f"{offers.count(offer)} {offer}"
        for offer in OfferStatus
        if offer in offers and offer is not OfferStatus.SENT
    ]
    tone = ERROR if any(status.offer_tone == ERROR for status in days) else "" if rest else "good"
    figure = f"{offers.count(OfferStatus.SENT)} of {len(offers)} sent"
    return KeyFigure(question, figure, f"{', '.join(rest) or 'All have a receipt'}.", tone)


def _trouble(rows: list[Row]) -> KeyFigure:
    errors, warnings = (sum(row.rank == rank for row in rows) for rank in (0, 1))
    if not errors + warnings:
        return KeyFigure("Needs attention", "Nothing", "No site has an error or a warning.", "good")
    detail = f"{errors} with errors, {warnings} with warnings only."
    return KeyFigure(
        "Needs attention", counted(errors + warnings, "site"), detail, ERROR if errors else WARNING
    )
