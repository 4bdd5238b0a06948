"""What in a day's tables a person should look at."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum

import polars as pl

from flexops.market.outbox import SendStatus
from flexops.report.page import counted, short_time
from flexops.report.stored import StoredDay


class Severity(StrEnum):
    """From the worst down."""

    ERROR = "error"
    WARNING = "warning"
    NOTE = "note"


@dataclass(frozen=True)
class Attention:
    severity: Severity
    message: str


ERROR, WARNING, NOTE = Severity
_FLAGS = dict.fromkeys(("shortfall", "unplanned", "baselines_differ"), ERROR) | dict.fromkeys(
    ("filled", "fallback", "provisional", "settled_again"), NOTE
)
"""Any other kind is a warning."""
_NEAR_SHARE = 0.02
_LEAST_KWH = 0.005


def attention_in(stored: StoredDay) -> Iterator[Attention]:
    """One item for each kind of trouble, however often it arose."""
    yield from _checks(stored)
    yield from _plan(stored)
    yield from _bids(stored)
    yield from _result(stored)
    raised = stored["flags"].sort("at", descending=True)
    if len(stored["results"]):
        # What was measured replaces what was foreseen.
        raised = raised.filter(pl.col("kind") != "shortfall")
    for (kind,), flags in raised.group_by("kind", maintain_order=True):
        yield from _first_of(_FLAGS.get(kind, WARNING), flags["message"].to_list())
    yield from _first_of(ERROR, stored.unreadable)


def _first_of(severity: Severity, messages: Sequence[str]) -> Iterator[Attention]:
    if distinct := list(dict.fromkeys(messages)):
        more = f" And {len(distinct) - 1:,} more like it." if len(distinct) > 1 else ""
        yield Attention(severity, distinct[0] + more)


def _checks(stored: StoredDay) -> Iterator[Attention]:
    # Stand-ins are flags too.
    findings = stored["validation"].filter(pl.col("suite") != "repair").drop_nulls("message")
    for severity in (ERROR, WARNING):
        yield from _first_of(severity, findings.filter(outcome=severity.value)["message"].to_list())


def _plan(stored: StoredDay) -> Iterator[Attention]:
    for row in stored["services"].filter(~pl.col("met")).to_dicts():
        held = f"{row['field']} is {row['asked_kw']:g}, and {row['possible_kw']:.2f} can be held"
        yield Attention(ERROR, f"Grid service {row['service']} cannot be met: {held}.")
    missed = stored["shortfalls"].drop_nulls("member").sort("amount", descending=True, maintain_order=True)
    missed = missed.unique(["member", "asset", "field"], keep="first", maintain_order=True)
    for severity, forced, cause in ((WARNING, True, "it cannot be met"), (NOTE, False, "that is cheaper")):
        lines = [
            f"{'/'.join(filter(None, (row['member'], row['asset'])))}: the baseline misses {row['field']} by "
            f"{row['amount']:.3g} {row['unit']} at {short_time(row['start'], stored.site.zone)}, as {cause}."
            for row in missed.filter(forced=forced).to_dicts()
        ]
        yield from _first_of(severity, lines)
    windows = [window.id for window in stored.site.flexibility.windows]
    if stored.has("offers") and (absent := [id for id in windows if id not in stored["curves"]["window"]]):
        yield Attention(WARNING, f"Left out of the offer, with no curve: {', '.join(absent)}.")
    parts = {"baseline": "the baseline"} | {f"curve-{id}": f"the curve of {id}" for id in windows}
    if cut := [name for part, name in parts.items() if "time_limit" in stored.part("solves", part)["status"]]:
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


def _result(stored: StoredDay) -> Iterator[Attention]:
    for row in stored["results"].to_dicts():
        if (short := row["called_kwh"] - row["delivered_kwh"]) >= _LEAST_KWH:
            fine = f"The penalty is {stored['delivery']['penalty_eur'].sum():,.2f} EUR."
            # A meter that is steered to its target lands on either side of it.
            is_near = (
                bool(row["activated_quarters"]) and row["on_target_quarters"] == row["activated_quarters"]
            )
            yield Attention(
                NOTE if is_near and short <= _NEAR_SHARE * row["called_kwh"] else ERROR,
                f"{short:,.2f} of the {row['called_kwh']:,.2f} kWh activated were not delivered. {fine}",
            )
        if row["withheld_kwh"] >= _LEAST_KWH:
            share = f"{row['withheld_kwh'] / row['awarded_kwh']:.1%}"
            fine = f"The penalty is {stored['capacity']['penalty_eur'].sum():,.2f} EUR."
            is_slight = row["withheld_kwh"] <= _NEAR_SHARE * row["awarded_kwh"]
            yield Attention(
                NOTE if is_slight else WARNING, f"No bid stood for {share} of the awarded reserve. {fine}"
            )
