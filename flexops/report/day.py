"""The day's page: the answers first, then each part of the day that the store holds."""

from collections.abc import Iterator
from datetime import datetime

from flexops.core.time import HOUR
from flexops.report import assets, curves, delivery, deviations, devices, money, prices, quality
from flexops.report.attention import Severity
from flexops.report.charts import TimeAxis
from flexops.report.page import KeyFigure, counted, long_date, number, render, short_time, span
from flexops.report.status import DayProgress, DayStatus, OfferStatus, day_status
from flexops.report.stored import StoredDay
from flexops.site.schema import Site

_OFFERS = {
    OfferStatus.NOTHING: "The site offers no curve and no reserve for this day.",
    OfferStatus.REPLAY: "No receipt is stored. A plan or a replay sends nothing.",
}


def day_page(stored: StoredDay, now: datetime, *, replay: bool = False) -> str:
    """`replay` is as for `day_status`."""
    site, day, axis = stored.site, stored.day, TimeAxis(stored.record.quarters)
    linked = devices.devices_day(stored, now)
    parts = {
        "devices": linked,
        "windows": curves.windows(stored, axis),
        "community": delivery.community(stored, axis),
        "prices": prices.prices(stored, axis),
        "reserve": delivery.reserve(stored, axis),
        "deviations": deviations.order_against_meter(stored, axis),
        "activations": delivery.activations(stored),
        "assets": assets.charts(stored, axis),
        "usage": assets.usage(stored),
        "income": money.income(stored),
        "members": money.members(stored),
        "services": money.services(stored),
        "scenarios": money.scenarios(stored),
        "quality": quality.quality(stored),
    }
    # Last, so that it knows of every table that could not be read.
    status = day_status(stored, now, replay=replay)
    return render(
        "day.html",
        site=site.name,
        title=long_date(day),
        subtitle=_subtitle(stored, status),
        answers=[
            _offer(status),
            _margin(status, site, now),
            _income(status),
            *_gain(stored),
            *([linked.answer] if linked else []),
            _attention(status),
        ],
        status=status,
        caveat=stored.basis.caveat,
        settled=status.stage is DayProgress.SETTLED,
        **parts,
    )


def _subtitle(stored: StoredDay, status: DayStatus) -> str:
    site, quarters, stage = stored.site, stored.site.quarters(stored.day), status.stage.capitalize()
    stage += ", provisional" * any(stored["results"]["provisional"])
    if status.stage is DayProgress.OPERATING:
        stage += f", last rescheduled {short_time(max(stored.reschedules()['planned_at']), site.zone)}"
    facts = [
        stage,
        counted(len({m.id for one in stored.sites.values() for m in one.members}), "member"),
        f"{site.timezone} time",
    ]
    if (hours := (quarters.end - quarters.start) / HOUR) != 24:
        facts.append(f"a day of {hours:g} hours")
    if "simulated" in stored["readings"]["origin"]:
        facts.append("simulated meters")
    return " · ".join(facts)


def _offer(status: DayStatus) -> KeyFigure:
    detail = _OFFERS.get(status.offer, " ".join(status.receipts))
    figure = "Yes" if status.offer is OfferStatus.SENT else status.offer.capitalize()
    return KeyFigure("Did the offer leave?", figure, detail, status.offer_tone)


def _margin(status: DayStatus, site: Site, now: datetime) -> KeyFigure:
    question, margin = "Margin to the gate", status.seconds_before_gate
    gate = f"The gate {'closed' if now >= status.gate else 'closes'} at {short_time(status.gate, site.zone)}."
    if margin is None:
        return KeyFigure(question, "—", gate)
    return KeyFigure(question, span(margin) + " late" * (margin < 0), gate)


def _income(status: DayStatus) -> KeyFigure:
    if status.income is None:
        return KeyFigure("Worth", "—", "Nothing is on offer or sold.")
    question = f"Worth, as {status.income.stage}{' (simulated)' * status.income.is_simulated}"
    return KeyFigure(question, f"{number(status.income.eur)} EUR", status.income.detail)


def _gain(stored: StoredDay) -> Iterator[KeyFigure]:
    for row in stored["results"].to_dicts():
        detail = f"Over the same day with nothing sold.{' Provisional.' * row['provisional']}"
        yield KeyFigure("Members' gain", f"{row['gain_eur']:z,.2f} EUR", detail)


def _attention(status: DayStatus) -> KeyFigure:
    severities = [item.severity for item in status.attention]
    counts = [counted(severities.count(kind), kind) for kind in Severity if kind in severities]
    if status.severity is None:
        tone = "" if status.stage is DayProgress.NOT_STARTED else "good"
        return KeyFigure("Needs attention", "Nothing", "No error, warning or fallback.", tone)
    detail = f"And {' and '.join(counts[1:])}, listed below." if counts[1:] else "Listed below."
    return KeyFigure("Needs attention", counts[0], detail, status.severity)
