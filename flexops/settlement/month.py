"""A month's statements from its daily bills: their lines, their corrections and their bookings."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from enum import StrEnum
from itertools import groupby
from math import fsum
from typing import NamedTuple

import numpy as np

from flexops.core.basis import Basis
from flexops.core.time import Spell
from flexops.settlement.rounding import apportioned, cents
from flexops.settlement.sharing import made_good


class Party(StrEnum):
    RETAILER = "retailer"
    """With the grid."""
    COMMUNITY = "community"


class Charge(NamedTuple):
    party: Party
    account: str
    text: str
    is_passed_on: bool = False
    """It is the retailer's, whose VAT it holds already."""


CHARGES = {
    "bought": Charge(Party.RETAILER, "retailer", "Bought from your retailer"),
    "sold": Charge(Party.RETAILER, "retailer", "Sold to your retailer"),
    "fixed": Charge(Party.RETAILER, "retailer", "Monthly fee"),
    "peak": Charge(Party.RETAILER, "retailer", "Peak charge"),
    "fee": Charge(Party.RETAILER, "grid", "Pool fee"),
    "retail_rounding": Charge(Party.RETAILER, "rounding", "Rounding"),
    "pool_in": Charge(Party.COMMUNITY, "pool", "Bought from the pool"),
    "pool_out": Charge(Party.COMMUNITY, "pool", "Sold to the pool"),
    "pool_credit": Charge(Party.COMMUNITY, "pool_credit", "Pool credit"),
    "vat_credit": Charge(Party.COMMUNITY, "pool_credit", "So that VAT leaves nobody worse off"),
    "selling": Charge(Party.COMMUNITY, "selling", "Flexibility credit"),
    "aggregator": Charge(Party.COMMUNITY, "aggregator", "The aggregator's part"),
    "shared": Charge(Party.COMMUNITY, "owners", "Owners' shares"),
    "rounding": Charge(Party.COMMUNITY, "rounding", "Rounding"),
    "vat": Charge(Party.COMMUNITY, "vat", "VAT"),
    "shared_retail": Charge(Party.COMMUNITY, "owners", "Owners' shares of retail, no further VAT", True),
}
"""In a statement's order. Closed months store these keys."""
_PLACES = {charge: place for place, charge in enumerate(CHARGES)}
_CLEARING = ("pool", "pool_credit", "owners")
"""What some members pay on these accounts, others receive."""
_NOISE_KWH = 1e-6


class Debtor(NamedTuple):
    """Who gets a statement. Neither two bases nor two currencies are ever added together."""

    basis: Basis
    currency: str
    member: str


@dataclass(frozen=True)
class Item:
    """A charge of one day or, for energy, of a stretch of it. Amounts are unrounded, and the member pays."""

    charge: str
    amount: float
    kwh: float = 0
    spell: Spell | None = None
    price: str = ""
    """A digest, which is the same for as long as the price is written the same."""
    parts: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class BilledDay:
    """A member's day in its statement's currency. The fields' names are a stored format."""

    day: date
    debtor: Debtor
    items: tuple[Item, ...]
    bill: float
    gain: float
    pool_gain: float
    alone: float
    """The bill outside the pool, with nothing sold."""
    unbilled: float
    """What the two gains hold that no bill does: energy in store, less wear, fuel and discomfort."""
    first_bill: float | None
    is_provisional: bool
    measured_share: float
    peak: tuple[float, float] | None
    """The month's billed kW so far, and their price."""
    pool_owes: float
    nobody_loses: bool


class Part(NamedTuple):
    name: str
    cents: int
    per_kwh: float | None = None


class Line(NamedTuple):
    charge: str
    cents: int
    kwh: float | None = None
    per_kwh: float | None = None
    parts: Sequence[Part] = ()
    spell: Spell | None = None
    """The time of its price, if the month had several."""

    @property
    def party(self) -> Party:
        return CHARGES[self.charge].party


@dataclass(frozen=True)
class Statement:
    debtor: Debtor
    number: str
    days: Sequence[BilledDay]
    lines: Sequence[Line]
    corrections: Mapping[date, Sequence[Line]]
    """By the closed month that they correct."""

    def entries(self, party: Party) -> list[tuple[date | None, Line]]:
        """All that is owed to it, each with the month that it corrects, if any."""
        months: list[tuple[date | None, Sequence[Line]]] = [(None, self.lines), *self.corrections.items()]
        return [(month, line) for month, lines in months for line in lines if line.party is party]

    def owed(self, *parties: Party) -> int:
        return sum(line.cents for party in parties or Party for _, line in self.entries(party))

    def charged(self, *charges: str) -> int:
        return sum(line.cents for line in self.lines if line.charge in charges)

    @property
    def billed(self) -> int:
        """Before VAT, the credit for it, and corrections."""
        return cents(fsum(day.bill for day in self.days))

    @property
    def gain(self) -> int:
        return cents(fsum(day.gain for day in self.days))

    @property
    def pool_gain(self) -> int:
        return cents(fsum(day.pool_gain for day in self.days))


Corrections = Mapping[Debtor, Sequence[Line]]


def statements(
    days: Iterable[BilledDay], corrections: Mapping[date, Corrections], vat: float, prefix: str
) -> list[Statement]:
    """Each basis is numbered by itself, so that simulated statements leave no gap among the real."""
    days_of, counts, found = _by_debtor(days), Counter[Basis](), []
    lines_of = _taxed_lines(days_of, vat)
    for debtor in sorted({*days_of, *(debtor for month in corrections.values() for debtor in month)}):
        counts[basis := debtor.basis] += 1
        number = f"{prefix}-{counts[basis]:04}{f'-{basis}' * (basis is not Basis.LIVE)}"
        own = {month: lines[debtor] for month, lines in sorted(corrections.items()) if debtor in lines}
        found.append(Statement(debtor, number, days_of[debtor], lines_of.get(debtor, ()), own))
    return found


def _taxed_lines(days_of: Mapping[Debtor, Sequence[BilledDay]], vat: float) -> dict[Debtor, list[Line]]:
    """Where nobody may lose, those who are ahead after VAT make good whom it would leave behind."""
    lines, credits = {debtor: _lines(own) for debtor, own in days_of.items()}, dict[Debtor, int]()
    bound = sorted(debtor for debtor, own in days_of.items() if vat and own[-1].nobody_loses)
    for debtors in (list(own) for _, own in groupby(bound, lambda one: (one.basis, one.currency))):
        # A loss before VAT is the daily bills' to make good.
        gains = np.array([fsum(day.gain + day.pool_gain for day in days_of[one]) for one in debtors])
        taxes = np.array([cents(vat * taxable(lines[one]) / 100) / 100 for one in debtors])
        ahead = np.where(taxes > 0, gains.clip(min=0) - taxes, (gains - taxes).clip(min=0))
        # A credit lowers the VAT too. It is rounded in favour of those who need it.
        needed = made_good(np.floor((100 * ahead / (1 + vat)).round(4)) / 100)
        credits |= zip(debtors, apportioned(needed, 0), strict=True)
    for debtor, own in lines.items():
        own.append(Line("vat_credit", -credits.get(debtor, 0)))
        own.append(Line("vat", cents(vat * taxable(own) / 100)))
        own[:] = sorted(
            (line for line in own if line.cents or line.kwh), key=lambda line: _PLACES[line.charge]
        )
    return lines


def taxable(lines: Iterable[Line]) -> int:
    own = (line for line in lines if line.party is Party.COMMUNITY and line.charge != "vat")
    return sum(line.cents for line in own if not CHARGES[line.charge].is_passed_on)


def _lines(days: Sequence[BilledDay]) -> list[Line]:
    """Each is rounded by itself, so that it can be checked by hand. They add up to the bills."""
    items = defaultdict(list)
    for item in (item for day in days for item in day.items):
        items[item.charge].append(item)
    lines = []
    for charge in CHARGES:
        at_one_price = [list(own) for _, own in groupby(items[charge], lambda item: item.price)]
        lines += [_line(own, is_dated=len(at_one_price) > 1) for own in at_one_price]
    lines = [line for line in lines if line.cents or (line.kwh and (line.charge != "fee" or line.per_kwh))]
    rounding = "rounding" if any(line.party is Party.COMMUNITY for line in lines) else "retail_rounding"
    return [*lines, Line(rounding, cents(fsum(day.bill for day in days)) - sum(line.cents for line in lines))]


def _line(items: Sequence[Item], is_dated: bool) -> Line:
    first, last = items[0], items[-1]
    amount, kwh = fsum(item.amount for item in items), fsum(item.kwh for item in items)
    if kwh < _NOISE_KWH:
        return Line(first.charge, cents(amount))
    parts = {name: fsum(item.parts[name] for item in items) for name in first.parts}
    if parts and cents(rest := amount - fsum(parts.values())):
        # Earlier releases kept no parts for the hours in which a day's price was no sum.
        parts["other charges"] = parts.get("other charges", 0) + rest
    earns = first.charge in ("sold", "pool_out")
    signed_kwh, shown = -kwh if earns else kwh, apportioned(parts.values(), cents(amount))
    return Line(
        first.charge,
        cents(amount),
        kwh,
        amount / signed_kwh,
        [Part(name, own, parts[name] / signed_kwh) for name, own in zip(parts, shown, strict=True)],
        (first.spell[0], last.spell[1]) if is_dated and first.spell and last.spell else None,
    )


def corrections_of(booked: Iterable[BilledDay], now: Iterable[BilledDay], vat: float) -> Corrections:
    """What a month's statements would say now, less what has been booked for it.

    Both sides are rounded as statements, so any number of corrections add up to the last of those.
    """
    changes: dict[Debtor, Counter[str]] = defaultdict(Counter)
    for sign, days in ((-1, booked), (1, now)):
        for debtor, lines in _taxed_lines(_by_debtor(days), vat).items():
            for line in lines:
                changes[debtor][line.charge] += sign * line.cents
    return {
        debtor: [Line(charge, change[charge]) for charge in CHARGES if change[charge]]
        for debtor, change in changes.items()
        if any(change.values())
    }


def _by_debtor(days: Iterable[BilledDay]) -> dict[Debtor, list[BilledDay]]:
    found = defaultdict(list)
    for day in sorted(days, key=lambda day: day.day):
        found[day.debtor].append(day)
    return found


class Booking(NamedTuple):
    statement: Statement | None
    currency: str
    party: Party
    account: str
    text: str
    cents: int
    """A debit, or if negative a credit."""
    corrects: date | None = None


def bookings(statements: Iterable[Statement]) -> Iterator[Booking]:
    """Double entry. What a statement owes to each party balances by itself."""
    left = Counter[tuple[str, str]]()
    for one, party in ((one, party) for one in statements for party in Party):
        currency = one.debtor.currency
        if entries := [(month, line) for month, line in one.entries(party) if line.cents]:
            yield Booking(one, currency, party, "member", f"Owed to the {party}", one.owed(party))
        for month, line in entries:
            _, account, text, _ = CHARGES[line.charge]
            left[currency, account] += line.cents
            yield Booking(one, currency, party, account, text, -line.cents, month)
    for (currency, account), rest in sorted(left.items()):
        if rest and account in _CLEARING:
            for own, amount in ((account, rest), ("rounding", -rest)):
                yield Booking(None, currency, Party.COMMUNITY, own, "Rounding between statements", amount)
