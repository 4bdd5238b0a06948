"""A member's statement as a page. It holds nothing of any other member."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from math import fsum
from statistics import fmean
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from flexops.core.basis import Basis
from flexops.core.time import DAY, Horizon, Spell
from flexops.ledger.months import Issued
from flexops.report.page import number, render
from flexops.settlement.month import CHARGES, BilledDay, Debtor, Line, Part, Party, Statement, taxable
from flexops.settlement.rounding import apportioned, cents
from flexops.site.members import Member
from flexops.site.peaks import days_in_month
from flexops.site.schema import Site

_TAKEN, _FED_IN = ("bought", "pool_in"), ("sold", "pool_out")


@dataclass(frozen=True)
class Month:
    """What its statements share."""

    site: Site
    first: date
    closed_on: date | None
    settled: Mapping[tuple[Basis, str], Collection[date]]
    """The site's days, by basis and currency."""
    corrected: Mapping[tuple[date, Debtor], str]
    """The number of each statement of the closed months."""

    @property
    def last(self) -> date:
        return self.first.replace(day=days_in_month(self.first))


class _Row(NamedTuple):
    text: str
    cents: int
    kwh: float | None = None
    per_kwh: float | None = None
    parts: Sequence[Part] = ()
    is_subtotal: bool = False


def statement_page(month: Month, statement: Statement, issued: Issued, member: Member | None) -> str:
    days, billing = statement.days, month.site.billing
    provisional = [day.day for day in days if day.is_provisional]
    # A member who joined or left has fewer days than its site.
    is_whole = len(month.settled.get((issued.basis, issued.currency), ())) == month.last.day
    return render(
        "statement.html",
        month=month,
        billing=billing,
        statement=statement,
        issued=issued,
        state="provisional" if provisional else "final" if is_whole else "incomplete",
        provisional=provisional,
        membership=_membership(month, statement, member),
        owed={party: rows for party in Party if (rows := list(_rows(month, statement, party)))},
        measured_share=fmean(day.measured_share for day in days) if days else 1,
        alone=cents(fsum(day.alone for day in days)),
        unbilled=cents(fsum(day.unbilled for day in days)),
        pool_owes=cents(days[-1].pool_owes) if days else 0,
        days=_days(statement),
        rate=_rate,
    )


def _rows(month: Month, statement: Statement, party: Party) -> Iterator[_Row]:
    lines = [line for line in statement.lines if line.party is party]
    for line in lines:
        if line.charge == "vat":
            yield _Row("Before VAT", taxable(lines), is_subtotal=True)
        yield _Row(_text(month, statement, line), line.cents, line.kwh, line.per_kwh, line.parts)
    for closed, changes in statement.corrections.items():
        if parts := [Part(_in_a_sentence(one), one.cents) for one in changes if one.party is party]:
            known = month.corrected.get((closed, statement.debtor))
            text = f"Correction of {closed:%B %Y}{f', statement {known}' * bool(known)}"
            yield _Row(text, sum(part.cents for part in parts), parts=parts)


def _in_a_sentence(line: Line) -> str:
    text = CHARGES[line.charge].text
    return text if text.isupper() else text[0].lower() + text[1:]


def _text(month: Month, statement: Statement, line: Line) -> str:
    text, zone = CHARGES[line.charge].text, month.site.zone
    if line.spell:
        edges = dict.fromkeys((_opening(line.spell[0], zone), _closing(line.spell[1], zone)))
        return f"{text}, {' to '.join(edges)}"
    if line.charge == "vat":
        return f"{text}, {100 * month.site.billing.vat:g}%"
    if line.charge == "selling" and line.cents > 0:
        return "Flexibility charge"
    if line.charge == "peak" and (peak := statement.days[-1].peak):
        kw, price = peak
        has_one_price = len({day.peak[1] for day in statement.days if day.peak}) == 1
        if len(statement.days) < month.last.day and has_one_price and line.cents <= cents(kw * price):
            whole = f"{number(kw * price)} {statement.debtor.currency}"
            return f"{text}: what these days add to the month's {whole}, on {kw:.2f} kW"
        return f"{text}, on {kw:.2f} kW"
    return text


def _membership(month: Month, statement: Statement, member: Member | None) -> str:
    """By its own dates or, if an edit came later or removed it, by the time for which it is billed."""
    zone = month.site.zone
    start, end = _spell(month.first, month.last, zone)
    since = until = None
    if spells := _spells(statement):
        settled = month.settled[statement.debtor.basis, statement.debtor.currency]
        first, last = _spell(min(settled), max(settled), zone)
        since, until = min(spells)[0], max(spells)[1]
        since, until = since if since > first else None, until if until < last else None
    if member and not is_billed_beyond(statement, member, zone):
        joins, leaves = member.spell(zone)
        since, until = joins if start <= joins < end else since, leaves if leaves <= end else until
    words = [
        *([f"from {_opening(since, zone, ' %Y')}"] if since else []),
        *([f"to {_closing(until, zone, ' %Y')}"] if until else []),
    ]
    return " ".join(words)


def is_billed_beyond(statement: Statement, member: Member, zone: ZoneInfo) -> bool:
    joins, leaves = member.spell(zone)
    return any(start < joins or end > leaves for start, end in _spells(statement))


def _spells(statement: Statement) -> list[Spell]:
    return [item.spell for day in statement.days for item in day.items if item.spell]


def _spell(first: date, last: date, zone: ZoneInfo) -> Spell:
    return Horizon.of_day(first, zone, 15).start, Horizon.of_day(last, zone, 15).end


def _opening(at: datetime, zone: ZoneInfo, year: str = "") -> str:
    local = at.astimezone(zone)
    return f"{local.day} {local:%b{year}}{f' {local:%H:%M}' * (local.time() != time())}"


def _closing(at: datetime, zone: ZoneInfo, year: str = "") -> str:
    """An end at midnight is named by the last day that is in it."""
    local = at.astimezone(zone)
    return _opening(local - DAY if local.time() == time() else local, zone, year)


def _days(statement: Statement) -> list[dict[str, Any]]:
    """Each column adds up to what the tables above it show."""
    days = statement.days

    def kwh(charges: Sequence[str]) -> list[int]:
        shown = sum(cents(line.kwh or 0) for line in statement.lines if line.charge in charges)
        return apportioned((_kwh(day, charges) for day in days), shown)

    columns = {
        "taken": kwh(_TAKEN),
        "fed_in": kwh(_FED_IN),
        "bill": apportioned((day.bill for day in days), statement.billed),
        "gain": apportioned((day.gain + day.pool_gain for day in days), statement.gain + statement.pool_gain),
    }
    return [{"of": day} | {name: own[i] for name, own in columns.items()} for i, day in enumerate(days)]


def _kwh(day: BilledDay, charges: Sequence[str]) -> float:
    return fsum(item.kwh for item in day.items if item.charge in charges)


def _rate(per_kwh: float | None) -> str:
    """With all the decimals that a tariff may have, and four for a mean."""
    if per_kwh is None:
        return ""
    decimals = next((n for n in (3, 4, 5, 6) if abs(round(per_kwh, n) - per_kwh) < 1e-8), 4)
    return f"{per_kwh:z.{decimals}f}"
