"""What in a day's tables a person should look at, and in which order."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import polars as pl

from flexops.core.flag import MINOR_SHORTFALL_SHARE, Flag
from flexops.market.outbox import SendStatus
from flexops.report.page import counted, short_time
from flexops.report.stakes import stake_eur, totals, troubles
from flexops.report.stored import StoredDay
from flexops.site.misses import weighed
from flexops.site.schema import Site


class Severity(StrEnum):
    """From the worst down."""

    ERROR = "error"
    WARNING = "warning"
    NOTE = "note"


@dataclass(frozen=True)
class Attention:
    severity: Severity
    message: str
    stake_eur: float | None = None
    """What it is ranked by. One with no figure comes before those, unless it is advice."""
    is_advice: bool = False
    """The site works on, and nothing is known to be lost."""
    is_need: bool = False
    """A member went without, which comes before all else of its severity."""


ERROR, WARNING, NOTE = Severity
_FLAGS = dict.fromkeys(("shortfall", "unplanned", "baselines_differ", "unmet_order"), ERROR) | dict.fromkeys(
    ("filled", "fallback", "provisional", "settled_again"), NOTE
)
"""Any other kind is a warning."""
_ADVICE = {
    *("ambiguous", "estimated", "no_curve_price", "never_exports", "stuck", "substituted", "members_changed"),
    "new_member",
    *("frozen_reading", "missing_reading", "unexpected", "below_minimum"),
}
_MEASURED_LIMITS = {
    *("trips.soc", "driving_kw", "comfort_c", "comfort_min_c", "comfort_max_c", "heat_demand_kw"),
    *("contracted_kw", "import_kw", "export_kw", "max_import_kw", "min_export_kw"),
}
"""A real miss of one is an `unmet_need`, driving that was not covered, or a `breach`."""
_LEAST_KWH = 0.005
# Capacity is sold a day ahead, from the state that is then expected, so a little is withheld on most days.
_MINOR_AWARD_SHARE, _MINOR_INCOME_SHARE = 0.05, 0.02


def attention_in(stored: StoredDay) -> list[Attention]:
    """One item for each kind of trouble, however often it arose, and the worst first."""
    raised = _flags_by_kind(stored)
    raised["limit"] += baseline_misses(stored)
    needs = troubles([*_uncovered_driving(stored), *raised.pop("unmet_need", [])])
    if len(stored["results"]):
        # What was measured replaces what was foreseen.
        raised.pop("shortfall", None)
        raised["limit"] = [flag for flag in raised["limit"] if not _is_measured(flag, stored.site)]
    items = [
        *_checks(stored),
        *_plan(stored),
        *_bids(stored),
        *_undelivered(stored),
        *_withheld(stored, troubles(raised.pop("withheld", []))),
        *(item for kind, flags in raised.items() for item in _of_kind(kind, troubles(flags))),
    ]
    # Last, so that it knows of every table that could not be read.
    ranked = _ranked([*items, *_first_of(ERROR, stored.unreadable)])
    if needs:
        ranked.append(Attention(NOTE if needs[0].minor else ERROR, _in_a_line(needs), is_need=True))
    return worst_first(ranked)


def worst_first(items: Sequence[Attention]) -> list[Attention]:
    """Equals keep their order."""
    return sorted(items, key=lambda item: (list(Severity).index(item.severity), not item.is_need))


def _ranked(items: Sequence[Attention]) -> list[Attention]:
    """A warning that has more at stake than an error is an error too, and so does not sink below it."""

    def rank(item: Attention) -> tuple[bool, bool, float]:
        is_unweighed = item.stake_eur is None
        is_last = is_unweighed and (item.is_advice or item.severity is NOTE)
        return is_last, not is_unweighed, -(item.stake_eur or 0)

    errors = [rank(item) for item in items if item.severity is ERROR and item.stake_eur is not None]
    raised = (
        replace(item, severity=ERROR)
        if item.severity is WARNING and errors and rank(item) < max(errors)
        else item
        for item in items
    )
    return sorted(raised, key=rank)


def _flags_by_kind(stored: StoredDay) -> dict[str, list[Flag]]:
    """The latest first."""
    raised = defaultdict(list)
    rows = stored["flags"].sort("at", descending=True, maintain_order=True).drop("at", "step")
    for row in rows.with_columns(pl.col("minor").fill_null(False)).to_dicts():
        raised[row["kind"]].append(Flag(**row))
    return raised


def _is_measured(limit: Flag, site: Site) -> bool:
    """Comfort that has a price is no need, so only the plans tell of it."""
    whose, _, field = (limit.subject or "").rpartition(": ")
    member, _, asset = whose.rpartition("/")
    price = getattr(site.assets.get((member, asset)), "discomfort_eur_per_k_h", None)
    return field in _MEASURED_LIMITS and price is None


def _of_kind(kind: str, flags: Sequence[Flag]) -> Iterator[Attention]:
    if flags:
        severity = NOTE if flags[0].minor else _FLAGS.get(kind, WARNING)
        yield Attention(severity, _in_a_line(flags), stake_eur(*totals(flags)), kind in _ADVICE)


def _in_a_line(flags: Sequence[Flag]) -> str:
    if len(flags) == 1:
        return flags[0].message
    figures = zip(totals(flags), ("kWh", "EUR"), strict=True)
    total = " and ".join(f"{figure:,.2f} {unit}" for figure, unit in figures if figure)
    return f"{flags[0].message} And {len(flags) - 1:,} more like it{f': {total} in all' if total else ''}."


def _first_of(severity: Severity, messages: Sequence[str], is_advice: bool = False) -> Iterator[Attention]:
    if distinct := troubles(Flag("", message) for message in messages):
        yield Attention(severity, _in_a_line(distinct), is_advice=is_advice)


def _checks(stored: StoredDay) -> Iterator[Attention]:
    # Stand-ins are flags too.
    findings = stored["validation"].filter(pl.col("suite") != "repair").drop_nulls("message")
    for severity in (ERROR, WARNING):
        messages = findings.filter(outcome=severity.value)["message"].to_list()
        yield from _first_of(severity, messages, is_advice=severity is WARNING)


def _uncovered_driving(stored: StoredDay) -> Iterator[Flag]:
    short = stored["readings"].filter(pl.col("uncovered_kwh") > 0).sort("start")
    for (member,), rows in short.group_by("member", maintain_order=True):
        if (kwh := sum(rows["uncovered_kwh"])) >= _LEAST_KWH:
            when = short_time(rows["start"][0], stored.site.zone)
            message = f"{member}: a car ran empty at {when}, and {kwh:,.2f} kWh of driving was not covered."
            yield Flag("unmet_need", message, energy_kwh=kwh)


def baseline_misses(stored: StoredDay) -> Iterator[Flag]:
    """As the hourly plans flag them, so that a limit which both miss counts once."""
    site, missed = stored.site, stored["shortfalls"].drop_nulls("member")
    largest_first = missed.sort("amount", descending=True, maintain_order=True)
    for _, rows in largest_first.group_by("member", "asset", "field", maintain_order=True):
        row = rows.row(0, named=True)
        owner = row["member"], row["asset"]
        miss = weighed(site, owner, row["unit"], rows["amount"].to_list(), site.step_minutes / 60)
        whose, cause = (
            "/".join(filter(None, owner)),
            "it cannot be met" if row["forced"] else "that is cheaper",
        )
        yield Flag(
            "limit",
            f"{whose}: the baseline misses {row['field']} by {row['amount']:.3g} {row['unit']} at "
            f"{short_time(row['start'], site.zone)}, as {cause}.",
            energy_kwh=miss.energy_kwh,
            minor=miss.is_minor or not row["forced"],
            subject=f"{whose}: {row['field']}",
        )


def _plan(stored: StoredDay) -> Iterator[Attention]:
    for row in stored["services"].filter(~pl.col("met")).to_dicts():
        held = f"{row['field']} is {row['asked_kw']:g}, and {row['possible_kw']:.2f} can be held"
        message = f"Grid service {row['service']} cannot be met: {held}."
        yield Attention(ERROR, message, stake_eur(row["missed_kwh"], None))
    windows = [window.id for window in stored.site.flexibility.windows]
    if stored.has("offers") and (absent := [id for id in windows if id not in stored["curves"]["window"]]):
        yield Attention(WARNING, f"Left out of the offer, with no curve: {', '.join(absent)}.")
    stopped = stored["solves"].filter(pl.col("stage").is_in(["baseline", "curve"]), status="time_limit")
    if cut := [
        f"the curve of {id}" if id else "the baseline" for id in stopped["window"].unique(maintain_order=True)
    ]:
        yield Attention(NOTE, f"The solver ran out of time on {', '.join(cut)}. The best found is used.")


def _bids(stored: StoredDay) -> Iterator[Attention]:
    latest = stored["receipts"].filter(product="energy").sort("revision").unique("hour", keep="last")
    lost = latest.filter(~pl.col("status").is_in([SendStatus.ACCEPTED.value, SendStatus.KEPT.value])).sort(
        "hour"
    )
    if len(lost):
        first = f"{short_time(lost['hour'][0], stored.site.zone)} ({lost['status'][0]})"
        yield Attention(
            WARNING, f"Energy bids for {counted(len(lost), 'hour')} have no receipt, from {first}."
        )


def _undelivered(stored: StoredDay) -> Iterator[Attention]:
    for row in stored["results"].to_dicts():
        if (short := row["called_kwh"] - row["delivered_kwh"]) >= _LEAST_KWH:
            fine = sum(stored["delivery"]["penalty_eur"])
            # A meter that is steered to its target lands on either side of it.
            is_near = (
                bool(row["activated_quarters"]) and row["on_target_quarters"] == row["activated_quarters"]
            )
            yield Attention(
                NOTE if is_near and short <= MINOR_SHORTFALL_SHARE * row["called_kwh"] else ERROR,
                f"{short:,.2f} of the {row['called_kwh']:,.2f} kWh activated were not delivered. "
                f"The penalty is {fine:,.2f} EUR.",
                stake_eur(short, fine),
            )


def _withheld(stored: StoredDay, flags: Sequence[Flag]) -> Iterator[Attention]:
    """Ranked by money alone, since capacity is no energy. Only settlement knows the day's income."""
    if stored["results"].is_empty():
        kwh, eur = totals(flags)
        awarded_kwh = sum(stored["awards"].filter(product="reserve")["energy_kwh"])
        if flags:
            is_minor = kwh is not None and kwh <= _MINOR_AWARD_SHARE * awarded_kwh
            yield Attention(NOTE if is_minor else WARNING, _in_a_line(flags), eur)
    elif (row := stored["results"].row(0, named=True))["withheld_kwh"] >= _LEAST_KWH:
        held, share = stored["capacity"], row["withheld_kwh"] / row["awarded_kwh"]
        eur = sum(held["withheld_kwh"] * held["price_eur_per_kwh"] + held["penalty_eur"])
        earned_eur = row["capacity_eur"] + row["reserve_eur"] + row["curves_eur"]
        is_minor = share <= _MINOR_AWARD_SHARE and eur <= _MINOR_INCOME_SHARE * max(earned_eur, 0)
        cost = f"That cost {eur:z,.2f} EUR in lost payment and penalty."
        worst = f" At worst, {flags[0].message}" if flags else ""
        message = f"No bid stood for {share:.1%} of the awarded reserve. {cost}{worst}"
        yield Attention(NOTE if is_minor else WARNING, message, eur)
