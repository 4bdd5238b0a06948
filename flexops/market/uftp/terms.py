"""Curves in UFTP's units: whole watts, more consumption positive, and a price for the whole option."""

import math
from collections.abc import Iterator
from datetime import timedelta
from decimal import ROUND_CEILING, Decimal

import numpy as np

from flexops.core.direction import SIGNS
from flexops.market.uftp.records import Need, Option, Request, Span, Terms
from flexops.products.books import CurveBook, CurveOffer
from flexops.site.markets import UftpMarket

ISP = timedelta(minutes=15)
NOTICE = timedelta(minutes=15)
"""An order must come this long before the hourly run that starts its delivery."""
WATT_ISPS_PER_KWH = 4000
_CENT = Decimal("0.01")


def terms_of(curve: CurveOffer, request: Request | None, book: CurveBook, market: UftpMarket) -> Terms:
    """An option for each step, or for the largest alone. The first step that meets a request is the last."""
    need, horizon = request.windows[curve.window] if request else None, book.horizon(book.step_minutes)
    start, end = (need.start, need.end) if need else (curve.start, curve.end)
    periods = [(start + i * ISP - horizon.start) // horizon.resolution for i in range((end - start) // ISP)]
    baseline_watts = tuple(round(1000 * book.baseline_kw[period]) for period in periods)
    terms = Terms(
        window=curve.window,
        start=start,
        end=end,
        direction=curve.direction,
        expires=start - timedelta(minutes=start.astimezone(horizon.zone).minute) - NOTICE,
        options=(),
        request=request,
        contract=(request and request.contract) or market.contract_id,
        baseline_reference=market.baseline_reference,
        baseline_watts=baseline_watts if need and need.are_limits else None,
    )
    options, most = list[Option](), 0
    each_step = _shares_of(need, terms, curve, book) if need else _blocks(curve)
    for number, (step, spans) in enumerate(zip(curve.steps, each_step, strict=True), 1):
        if (size := sum(terms.changes_watts(spans))) > most:
            price = Decimal(str(step.price_eur_per_kwh)) * size / WATT_ISPS_PER_KWH
            price, most = price.quantize(_CENT, ROUND_CEILING), size
            options.append(Option(reference=f"step-{number}", spans=spans, price_eur=price))
    return terms.model_copy(update={"options": tuple(options[-1:] if market.single_option else options)})


def _blocks(curve: CurveOffer) -> Iterator[tuple[Span, ...]]:
    for step in curve.steps:
        watts = SIGNS[curve.direction] * int(Decimal(str(step.power_kw)) * 1000)
        yield (Span(isps=1, watts=watts),) * ((curve.end - curve.start) // ISP)


def _shares_of(need: Need, terms: Terms, curve: CurveOffer, book: CurveBook) -> Iterator[tuple[Span, ...]]:
    """Each step goes the same share of the way to every bound, as it was planned, and never beyond."""
    horizon, asked_watts = book.horizon(book.step_minutes), iter(terms.changes_watts(need.bounds))
    asked_kwh = need.window(curve.window, horizon).asked_kw(np.array(book.baseline_kw)).sum() * horizon.hours
    # An element has one power, so its hardest ISP sets it.
    gaps = [max(next(asked_watts) for _ in range(bound.isps)) for bound in need.bounds]
    for step in curve.steps:
        share = step.energy_kwh / max(asked_kwh, step.energy_kwh)
        lacking = (gap - math.floor(round(share * gap, 6)) for gap in gaps)
        yield tuple(
            Span(isps=bound.isps, watts=bound.watts - SIGNS[need.direction] * watts)
            for bound, watts in zip(need.bounds, lacking, strict=True)
        )
