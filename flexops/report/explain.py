"""A member's page for one day. It shows no figure of another member, nor a total that would give one away."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from flexops.core.basis import Basis
from flexops.core.direction import SIGNS
from flexops.core.time import DAY, QUARTER
from flexops.report.assets import type_name
from flexops.report.explain_day import MemberDay
from flexops.report.explain_reasons import Device
from flexops.report.page import long_date, number, render
from flexops.settlement.frames import Meters
from flexops.settlement.sharing import gain_weights, whole_cents

_ORIGINS = {
    "measured": "measured by its own sensor",
    "simulated": "simulated",
    "estimated": "estimated by a model",
}


class Earning(NamedTuple):
    what: str
    amount: float
    detail: str = ""
    """Only an activation has one."""


def member_page(day: MemberDay) -> str:
    lines, quarters = earnings(day), day.quarters
    return render(
        "explain.html",
        site=day.today.name,
        member=day.member,
        day=long_date(day.day),
        caveat=Basis(day.result["basis"]).caveat,
        is_provisional=day.result["provisional"],
        is_shared=bool(day.bill["shared_eur"]),
        currency=day.currency,
        earnings=lines,
        credit=sum((line.amount for line in lines), 0.0),
        devices=[_device(Device(day, id)) for id in day.assets],
        meter={"id": "your meter", "kw": day.net_kw.round(2).tolist()},
        quarters=len(quarters),
        ticks=[(t, f"{at:%H:%M}") for t, at in enumerate(quarters.local) if at.hour % 6 == at.minute == 0],
        activated=np.flatnonzero(day.ordered_sign("called_kwh")).tolist(),
    )


def earnings(day: MemberDay) -> list[Earning]:
    """In hundredths of the site's currency, which add up to the bill's `flexibility_eur`."""
    share, capacity, bill = _share(day), day.record.rows("capacity"), day.bill
    lines = [
        *_activations(day, share),
        Earning(
            "Standing ready as reserve",
            share * float((capacity["income_eur"] - capacity["penalty_eur"]).sum()),
        ),
        Earning("Your part of the community's imbalance", -share * (day.result["imbalance_eur"] or 0)),
        Earning("The aggregator's part", -(bill["aggregator_eur"] or 0)),
        Earning("So that nobody is worse off in the pool than alone", bill["pool_credit_eur"] or 0),
    ]
    rest_eur = bill["flexibility_eur"] - sum(line.amount for line in lines)
    lines.append(Earning("What flexibility cost you, less your part of what it cost everyone", rest_eur))
    cents = whole_cents(day.per_eur * np.array([line.amount for line in lines])).tolist()
    return [
        line._replace(amount=own / 100) for line, own in zip(lines, cents, strict=True) if own or line.detail
    ]


def _share(day: MemberDay) -> float:
    """Its part of the day's income, by the rule of the bills."""
    spans, record = day.spans, day.record
    weights = spans.present.sum(axis=1) / spans.present.sum()
    if spans.problems[0].site.billing.sharing == "no_loser":
        real_kw, without_kw = (
            Meters.of(name, record.rows(name), spans).net_kw for name in ("readings", "reference")
        )
        helped_kwh = spans.horizon.hours * (real_kw - without_kw) @ day.ordered_sign("delivered_kwh")
        weights = gain_weights(
            day.result["gain_eur"] + (day.result["aggregator_eur"] or 0), helped_kwh, weights
        )
    return float(weights[spans.ids.index(day.member)])


def _activations(day: MemberDay, share: float) -> Iterator[Earning]:
    """Orders that follow each other in one direction count as one."""
    kind = "product", "window", "direction"
    is_new = (pl.col("start").diff() > QUARTER).fill_null(False)
    each = (
        day.record.rows("delivery")
        .sort("start")
        .with_columns(spell=is_new.cum_sum().over(kind))
        .group_by(*kind, "spell", maintain_order=True)
        .agg(
            pl.min("start"),
            end=pl.max("start") + QUARTER,
            fine=pl.sum("penalty_eur"),
            eur=(pl.col("income_eur") - pl.col("penalty_eur")).sum(),
        )
    )
    for direction, start, end, eur, fine in each["direction", "start", "end", "eur", "fine"].rows():
        kwh = round(float(day.change_kw @ day.quarters.share(start, end)) * day.quarters.hours, 2)
        did = f"took {number(abs(kwh))} kWh {'more' if kwh > 0 else 'less'} than" if kwh else "did as"
        asked = "more" if SIGNS[direction] > 0 else "less"
        detail = f"The community was asked to take {asked}. Your meter {did} it would have."
        if round(share * fine * day.per_eur, 2) > 0:
            detail += " The community fell short, and your part of its fine is taken off."
        yield Earning(f"Activation, {_between(day, start, end)}", share * eur, detail)


def _device(device: Device) -> dict[str, Any]:
    day, edges = device.day, device.day.quarters.periods.edges
    origins = [words for origin, words in _ORIGINS.items() if origin in device.rows["actual_origin"]]
    return {
        "id": device.id,
        "type": type_name(device.asset.type),
        "origin": " and ".join(f"{'partly ' * (len(origins) > 1)}{words}" for words in origins),
        "kw": device.kw.round(2).tolist(),
        "spells": [
            (_between(day, edges[one.periods.start], edges[one.periods.stop]), one) for one in device.spells()
        ],
    }


def _between(day: MemberDay, start: datetime, end: datetime) -> str:
    """On the day that the clock changes, a time names its zone."""
    quarters = day.quarters
    form = "%H:%M" if quarters.end - quarters.start == DAY else "%H:%M %Z"
    since, until = (at.astimezone(quarters.zone).strftime(form) for at in (start, end))
    return f"{since}\N{EN DASH}{'24:00' if end == quarters.end else until}"
