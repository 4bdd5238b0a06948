"""A month's statements and bookings: drawn from the ledger while it is open, and as issued once closed."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import cache
from typing import NamedTuple

import polars as pl
from pydantic import TypeAdapter

from flexops.core.basis import Mode
from flexops.core.errors import InputError
from flexops.core.text import listed
from flexops.core.time import DAY
from flexops.ledger.day import DayRecord
from flexops.ledger.entry import Entry
from flexops.ledger.journals import LEDGER
from flexops.ledger.ledger import Ledger
from flexops.ledger.months import ClosedMonth, ClosedMonths, Issued
from flexops.ledger.upgrade import open_ledger
from flexops.report.billed_days import billed_days
from flexops.report.page import counted
from flexops.report.statement_page import Month, is_billed_beyond, statement_page
from flexops.settlement.month import (
    BilledDay,
    Corrections,
    Debtor,
    Statement,
    bookings,
    corrections_of,
    statements,
)
from flexops.site.members import Member
from flexops.site.peaks import days_in_month
from flexops.site.schema import Site
from flexops.store.export import as_csv, as_xlsx
from flexops.store.parquet import BOOKINGS, Store, statement_files

_DAYS = TypeAdapter(list[BilledDay])
_BOOKINGS = pl.Schema(
    {"date": pl.Date()}
    | dict.fromkeys(("statement", "member", "name", "owed_to", "account", "text", "corrects"), pl.String())
    | dict.fromkeys(("debit", "credit"), pl.Decimal(18, 2))
    | {"currency": pl.String()}
)


class Written(NamedTuple):
    folder: str
    statements: Sequence[Issued]
    closed_at: datetime | None
    warnings: Sequence[str] = ()


def write_statements(store: Store, site: Site, month: date, close: bool = False) -> Written:
    """To close a closed month changes nothing, so a command that was killed can be given again."""
    if not store.volume.keys(LEDGER):
        store.require_tables()
    ledger = open_ledger(store.root, site.name, site.timezone)
    with store.locked(site.name, "statements"):
        books = _Books(ledger, site)
        for day in books.days_of[month]:
            ledger.publish_lost(day)
        if month in books.closed.months():
            record, files = books.closed.record(month), books.closed.files(month)
            return Written(
                store.replace_statements(site.name, month, files), record.statements, record.closed_at
            )
        draft = books.draw(month, close)
        if close:
            books.closed.close(draft.record, _DAYS.dump_json(draft.days, exclude_defaults=True), draft.files)
        folder = store.replace_statements(site.name, month, draft.files)
    return Written(folder, draft.record.statements, draft.record.closed_at if close else None, draft.warnings)


class _Draft(NamedTuple):
    record: ClosedMonth
    days: list[BilledDay]
    files: dict[str, bytes]
    warnings: list[str]


class _Books:
    """A site's ledger by the month. Each day is read once, so what is settled meanwhile counts later."""

    def __init__(self, ledger: Ledger, today: Site) -> None:
        self._ledger, self._today, self.closed = ledger, today, ClosedMonths(ledger.journals)
        self._day, self._version = cache(ledger.day), cache(ledger.journals.site_of)
        self._members: dict[str, Member] = {}
        """As the last day that was read had them."""
        self.days_of: dict[date, list[date]] = defaultdict(list)
        for day in sorted(ledger.journals.days()):
            self.days_of[day.replace(day=1)].append(day)

    def draw(self, month: date, close: bool) -> _Draft:
        site, now = self._today, datetime.now(UTC)
        closed = sorted(map(self.closed.record, self.closed.months()), key=lambda one: one.sequence)
        earlier = {one.month: one for one in closed if one.month < month}
        still_open = self._last_open(min(earlier, default=month), month, earlier)
        settlements, corrections, days = self._settlements(month), {}, list[BilledDay]()
        for one in (earlier[first] for first in sorted(earlier) if first > (still_open or date.min)):
            changed, anew, corrections[one.month] = self._corrected(one, closed)
            settlements, days = settlements | changed, days + anew
        own = self._billed(self._settlements(month))
        made = statements(own, corrections, site.billing.vat, f"{site.billing.number_prefix}{month:%Y-%m}")
        if not made:
            raise InputError(self._nothing_settled(month))

        settled = defaultdict(set)
        for day in own:
            settled[day.debtor.basis, day.debtor.currency].add(day.day)
        numbers = {(one.month, _debtor(issued)): issued.number for one in closed for issued in one.statements}
        today = now.astimezone(site.zone).date()
        shared = Month(site, month, today if close else None, settled, numbers)
        if close and today <= shared.last and shared.last not in settlements:
            raise InputError(f"{month:%Y-%m} is not over. Close it after its last day, or leave out --close.")
        members = self._members | {member.id: member for member in site.members}
        issued = list(_issued(made, site, self._members, closed))
        pages = (
            statement_page(shared, *one, members.get(one[1].member)) for one in zip(made, issued, strict=True)
        )
        files = dict(
            zip(
                statement_files((one.basis, one.member) for one in issued),
                map(str.encode, pages),
                strict=True,
            )
        )
        record = ClosedMonth(
            month=month,
            sequence=max((one.sequence for one in closed), default=0) + 1,
            closed_at=now,
            vat=site.billing.vat,
            settlements=settlements,
            statements=tuple(issued),
        )
        files |= _bookings(shared.last, made, {one.number: one.name for one in issued})
        warnings = [*_warnings(month, own, close, still_open), *_dated_too_late(made, site)]
        return _Draft(record, days + own, files, warnings)

    def _corrected(
        self, month: ClosedMonth, closed: Sequence[ClosedMonth]
    ) -> tuple[dict[date, str], list[BilledDay], Corrections]:
        """The settlements that no closed month has booked, their days, and what they change.

        A day whose record is lost stays as it was booked.
        """
        booked_in = {
            day: one for one in closed for day in one.settlements if day.replace(day=1) == month.month
        }
        changed = {
            day: id
            for day, id in self._settlements(month.month).items()
            if day not in booked_in or booked_in[day].settlements[day] != id
        }
        if not changed:
            return {}, [], {}
        booked = [
            day
            for holder in {one.month for one in booked_in.values()}
            for day in _DAYS.validate_json(self.closed.days(holder))
            if day.day in booked_in and booked_in[day.day].month == holder
        ]
        anew = self._billed(changed)
        now = [*(day for day in booked if day.day not in changed), *anew]
        return changed, anew, corrections_of(booked, now, month.vat)

    def _last_open(self, after: date, before: date, closed: Mapping[date, ClosedMonth]) -> date | None:
        """The latest between these that has bills. It carries the corrections of the months before it."""
        between = [month for month in self.days_of if after < month < before and month not in closed]
        return max(filter(self._settlements, between), default=None)

    def _settlements(self, month: date) -> dict[date, str]:
        return {day: entry.id for day in self.days_of.get(month, ()) if (entry := self._day(day).settled)}

    def _billed(self, days: Iterable[date]) -> list[BilledDay]:
        found: list[BilledDay] = []
        for record in map(self._day, days):
            self._require_it_follows_on(record)
            found += billed_days(record, sites := self._sites(record))
            self._members |= {member.id: member for site in sites for member in site.members}
        return found

    def _require_it_follows_on(self, record: DayRecord) -> None:
        """Days that were replayed apart would each bear the month's peak, or forget what the pool owes."""
        month = record.day.replace(day=1)
        earlier = sorted(day for day in {*self.days_of[month], record.day - DAY} if day < record.day)
        last = next((one for one in map(self._day, reversed(earlier)) if one.settled), None)
        if not (last and last.settled and record.closed and record.mode is last.mode is Mode.REPLAY):
            return

        def owed(settled: Entry) -> list[tuple[str, float]]:
            bills = record.journals.rows(settled, "bills").filter(pl.col("pool_owed_eur") >= 0.005)
            return bills["member", "pool_owed_eur"].rows()

        peaks = record.rows("peaks")
        left = last.rows("peaks").filter(pl.col("date") >= str(month)).join(peaks, "member", "semi")
        opened_on = next((owed(one) for one in last.entries if one.id == record.closed.follows), [])
        if opened_on != owed(last.settled) or len(left.join(peaks, ["member", "date", "peak_kw"], "anti")):
            first = next(day for day in earlier if self._day(day).settled)
            raise InputError(
                f"{self._ledger.store.root}: {record.day} was replayed without the peak or the debts "
                f"that {last.day} leaves. Backtest the days in one go, from {first}."
            )

    def _sites(self, record: DayRecord) -> list[Site]:
        return [self._version(version) if version else self._today for _, version in record.versions]

    def _nothing_settled(self, month: date) -> str:
        months = [f"{one:%Y-%m}" for one in sorted(self.days_of) if self._settlements(one)]
        mend = (
            f"It has bills for {', '.join(months[-12:])}."
            if months
            else "Check --out, or settle a day first."
        )
        return (
            f"{self._ledger.store.root} holds no settled day of {self._today.name} in {month:%Y-%m}. {mend}"
        )


def _debtor(issued: Issued) -> Debtor:
    return Debtor(issued.basis, issued.currency, issued.member)


def _issued(
    made: Sequence[Statement], today: Site, as_billed: Mapping[str, Member], closed: Sequence[ClosedMonth]
) -> Iterator[Issued]:
    """One who is no longer in the site file keeps the name and the address that it last had."""
    billed = {one.debtor.member for one in made if one.days}
    own = {id: (one.name, one.address) for id, one in as_billed.items() if one.name or one.address}
    known = own | {one.member: (one.name, one.address) for month in closed for one in month.statements}
    known |= {id: own[id] for id in own.keys() & billed}
    known |= {member.id: (member.name, member.address) for member in today.members}
    for one in made:
        name, address = known.get(one.debtor.member, (None, None))
        amounts = {"to_pay": one.owed(), "gain": one.gain, "pool_gain": one.pool_gain}
        yield Issued(
            number=one.number,
            name=name,
            address=address,
            days=len(one.days),
            **one.debtor._asdict(),
            **amounts,
        )


def _bookings(on: date, made: Sequence[Statement], names: Mapping[str, str | None]) -> dict[str, bytes]:
    files: dict[str, bytes] = {}
    for basis in {one.debtor.basis for one in made}:
        rows = [
            (
                on,
                *(
                    (own.number, own.debtor.member, names[own.number])
                    if (own := one.statement)
                    else [None] * 3
                ),
                *(one.party.value, one.account, one.text, one.corrects and f"{one.corrects:%Y-%m}"),
                *(Decimal(max(sign * one.cents, 0)).scaleb(-2) for sign in (1, -1)),
                one.currency,
            )
            for one in bookings(one for one in made if one.debtor.basis is basis)
        ]
        table = pl.DataFrame(rows, _BOOKINGS, orient="row")
        files |= {f"{basis}/{BOOKINGS}.csv": as_csv(table), f"{basis}/{BOOKINGS}.xlsx": as_xlsx(table)}
    return files


def _dated_too_late(made: Sequence[Statement], today: Site) -> Iterator[str]:
    members = {member.id: member for member in today.members}
    for one in made:
        if (member := members.get(one.debtor.member)) and is_billed_beyond(one, member, today.zone):
            yield (
                f"{member.id} is billed for time outside its from and until, which were entered later. "
                "To apply them, settle those days again with current_site."
            )


def _warnings(month: date, own: Sequence[BilledDay], close: bool, still_open: date | None) -> Iterator[str]:
    provisional = sorted({str(day.day) for day in own if day.is_provisional})
    days = (month.replace(day=day + 1) for day in range(days_in_month(month)))
    missing = sorted(map(str, set(days) - {day.day for day in own}))
    later = "What is settled later becomes a correction on the next open month."
    if provisional and not close:
        yield "Some days are provisional. Write the statements again once they have been settled again."
    for state, which in (("provisional", provisional), ("without a bill", missing)):
        if close and which:
            yield f"It is closed with {counted(len(which), 'day')} {state}: {listed(which)}. {later}"
    if still_open:
        yield f"{still_open:%Y-%m} is not closed, so it carries the corrections of the months before it."
