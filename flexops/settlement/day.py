"""A whole day settled: from meters, prices and orders to the settlement's tables."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType

import numpy as np
import polars as pl

from flexops.core.direction import ByDirection
from flexops.core.errors import FlexopsError
from flexops.core.frames import starts
from flexops.core.orders import Orders, Standing
from flexops.core.time import DAY, Floats, Horizon
from flexops.model.pool import CLOSED
from flexops.model.trades import Prices, share_of, trade
from flexops.products import PRODUCTS
from flexops.settlement.bills import Costs, bills_frame
from flexops.settlement.charges import Charges, charges, parts_frame
from flexops.settlement.delivery import Delivery, deliver, ordered_kw
from flexops.settlement.deviations import deviations
from flexops.settlement.frames import Meters, Spans
from flexops.settlement.holdings import stored_eur
from flexops.settlement.income import capacity_income, energy_income
from flexops.settlement.owners import owners_parts
from flexops.site.peaks import Peaks

_WATT = 0.001
_HALF_A_CENT = 0.005
_COSTS = ("retail_eur", "fee_eur", "fixed_eur", "peak_eur", "own_cost_eur", "aggregator_eur")
_NO_PEAKS: Peaks = MappingProxyType({})
_NOTHING_OWED: Mapping[str, float] = MappingProxyType({})


def settle_day(
    spans: Spans,
    readings: pl.DataFrame,
    reference: pl.DataFrame,
    holdings: pl.DataFrame,
    orders: Orders,
    standing: Standing,
    peaks: Peaks = _NO_PEAKS,
    reference_peaks: Peaks = _NO_PEAKS,
    covered_kw: ByDirection | None = None,
    *,
    alone: pl.DataFrame | None = None,
    alone_peaks: Peaks | None = None,
    owed_eur: Mapping[str, float] = _NOTHING_OWED,
) -> dict[str, pl.DataFrame]:
    """Each table by its name. The peaks are those before the day. Its first site file says how to share.

    `alone` is the reference outside the pool, where the devices would then have run otherwise.
    """
    spans = replace(spans, creditors=[member for member, eur in owed_eur.items() if eur >= _HALF_A_CENT])
    site, horizon, ids = spans.problems[0].site, spans.horizon, spans.ids
    real, without = Meters.of("readings", readings, spans), Meters.of("reference", reference, spans)
    outside = without if alone is None else Meters.of("alone", alone, spans)
    is_unmeasured = ordered_kw(orders.activations, horizon)[:, np.isnan(standing.baseline_kw)].any()
    # With no baseline, no change counts as delivered.
    if is_unmeasured and not site.rules.orders_unbid:
        raise FlexopsError(
            f"{site.name} was activated on {horizon.local[0].date()}, but no submitted baseline is stored to "
            "measure delivery from. Settle in the folder that the day's offers were sent from."
        )

    metered_kw = real.net_kw.sum(axis=0)
    change = np.nan_to_num(metered_kw - standing.baseline_kw)
    delivery = deliver(orders.activations, change, horizon)
    energy = energy_income(spans, delivery)
    capacity = capacity_income(spans, orders.awards, covered_kw or standing.bid_kw)
    income = sum(float((frame["income_eur"] - frame["penalty_eur"]).sum()) for frame in (energy, capacity))
    deviated = deviations(spans, standing, delivery, change)
    income -= float(deviated["imbalance_eur"].sum())

    prices, reference_due = spans.prices, charges(spans, without.net_kw, reference_peaks, peaks)

    def costs(meters: Meters, prices: Prices, due: Charges, held: str) -> Costs:
        # Driving that a battery could not cover was charged on the road.
        mean_buy = share_of(prices.buy.sum(axis=1), spans.present.sum(axis=1))
        on_the_road_eur = (meters.uncovered_kwh - without.uncovered_kwh) * mean_buy
        kept_eur = (
            stored_eur(holdings, ids, held) - on_the_road_eur + due.prepaid_eur - reference_due.prepaid_eur
        )
        return Costs(
            trade(spans.netted(meters.net_kw), prices, horizon.hours), due, meters.own_cost_eur, kept_eur
        )

    as_run = costs(real, prices, charges(spans, real.net_kw, peaks, peaks), "")
    unsold = costs(without, prices, reference_due, "reference_")
    alone_due = charges(spans, outside.net_kw, reference_peaks if alone_peaks is None else alone_peaks, peaks)
    unpooled = costs(outside, replace(prices, key=np.full(len(horizon), CLOSED, object)), alone_due, "alone_")
    helped_kwh = horizon.hours * (real.net_kw - without.net_kw) @ np.sign(delivery.net_kw.round(9))
    trades, owners = as_run.trades, owners_parts(spans, as_run.trades)
    bills = bills_frame(spans, as_run, unsold, unpooled, income, helped_kwh, owed_eur, owners)
    results = _results(
        energy, capacity, deviated, bills, income, float((as_run.own_eur - unsold.own_eur).sum())
    )
    if any(one.site.co2 for one in spans.problems):
        kg_per_kwh = spans.by_period(
            lambda site, inputs: inputs.values(site.co2.grid_kg_per_kwh) if site.co2 else 0
        )
        grid_kg = kg_per_kwh @ trades.buy_kw.sum(axis=0) * horizon.hours
        results = results.with_columns(grid_co2_kg=float(grid_kg))
    if rates := [(own.code, one.inputs.per_eur(own)) for one in spans.problems if (own := one.site.currency)]:
        results = results.with_columns(currency=pl.lit(rates[0][0]), per_eur=rates[0][1])
    return {
        "delivery": energy,
        "capacity": capacity,
        "quarter_hours": deviated,
        "breaches": _breaches(spans, delivery, np.nan_to_num(metered_kw - standing.day_ahead_kw)),
        "trades": spans.frame(vars(trades)),
        "bill_parts": parts_frame(spans, trades),
        "peaks": _peaks(horizon, as_run.due.peaks, reference_due.peaks, alone_due.peaks),
        "bills": bills,
        "owners": owners,
        "results": results,
    }


def _peaks(horizon: Horizon, real: Peaks, *others: Peaks) -> pl.DataFrame:
    since = (horizon.local[0].date().replace(day=1) - DAY).replace(day=1)
    rows = [
        (member, str(day), kw, *(other[member].daily_kw.get(day, 0.0) for other in others))
        for member, own in real.items()
        for day, kw in sorted(own.daily_kw.items())
        if day >= since
    ]
    return pl.DataFrame(
        rows, ["member", "date", "peak_kw", "reference_peak_kw", "alone_peak_kw"], orient="row"
    )


def _breaches(spans: Spans, delivery: Delivery, change_kw: Floats) -> pl.DataFrame:
    """The tolerance is a term of the curves, so it binds only on a day when one is activated.

    `change_kw` is measured from the day-ahead baseline, as the curves were.
    """
    tolerance = spans.by_period(
        lambda site, _: np.inf if (kw := site.flexibility.tolerance_kw) is None else kw
    )
    in_window = delivery.activated_kw[delivery.is_scheduled].any(axis=0)
    deviation = change_kw - delivery.net_kw
    excess = np.abs(deviation) - (tolerance if in_window.any() else np.inf)
    frame = pl.DataFrame({"start": starts(spans.horizon), "deviation_kw": deviation, "excess_kw": excess})
    return frame.filter(pl.Series(~in_window & (excess > _WATT)))


def _results(
    energy: pl.DataFrame,
    capacity: pl.DataFrame,
    deviated: pl.DataFrame,
    bills: pl.DataFrame,
    income: float,
    extra_own_eur: float,
) -> pl.DataFrame:
    def total(frame: pl.DataFrame, *names: str) -> float:
        return float(sum(frame[name].to_numpy().sum() for name in names))

    gain, kept = round(total(bills, "gain_eur"), 2) + 0.0, total(bills, "stored_eur")
    row = {
        **{name: total(bills, name) for name in _COSTS},
        "gain_eur": gain,
        "stored_eur": kept,
        "extra_own_cost_eur": extra_own_eur,
        "extra_energy_eur": income - extra_own_eur + kept - gain - total(bills, "aggregator_eur"),
        "pool_gain_eur": round(total(bills, "pool_gain_eur"), 2) + 0.0,
        "capacity_eur": total(capacity, "income_eur"),
        **{f"{product}_eur": total(energy.filter(product=product), "income_eur") for product in PRODUCTS},
        "penalty_eur": total(energy, "penalty_eur") + total(capacity, "penalty_eur"),
        "income_eur": income,
        "net_cost_eur": total(bills, *_COSTS) - income,
        "billed_eur": round(total(bills, "bill_eur"), 2),
        **{name: total(energy, name) for name in ("called_kwh", "delivered_kwh")},
        **{name: total(capacity, name) for name in ("awarded_kwh", "withheld_kwh")},
        **{name: total(deviated, name) for name in ("imbalance_eur", "stray_kwh", "excess_kwh")},
        "activated_quarters": deviated["on_target"].count(),
        "on_target_quarters": deviated["on_target"].sum(),
    }
    return pl.DataFrame([row])
