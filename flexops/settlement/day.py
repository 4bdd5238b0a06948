"""A whole day settled: from meters, prices and orders to the settlement's tables."""

from types import MappingProxyType

import numpy as np
import polars as pl

from flexops.core.direction import ByDirection
from flexops.core.errors import FlexopsError
from flexops.core.orders import Orders, Standing
from flexops.core.time import DAY, Floats, Horizon
from flexops.products import PRODUCTS
from flexops.settlement.charges import charges, parts_frame
from flexops.settlement.delivery import Delivery, deliver, ordered_kw
from flexops.settlement.deviations import deviations
from flexops.settlement.frames import Meters, Spans, starts
from flexops.settlement.holdings import stored_eur
from flexops.settlement.income import capacity_income, energy_income
from flexops.settlement.pool import Prices, trade
from flexops.settlement.sharing import no_loser_shares, whole_cents
from flexops.site.peaks import Peaks

_WATT = 0.001
_COSTS = ("retail_eur", "fee_eur", "fixed_eur", "peak_eur", "own_cost_eur")
_NO_PEAKS: Peaks = MappingProxyType({})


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
) -> dict[str, pl.DataFrame]:
    """Each table by its name. The peaks are those before the day. Its first site file says how to share."""
    site, horizon, ids = spans.problems[0].site, spans.horizon, spans.ids
    real, without = Meters.of("readings", readings, spans), Meters.of("reference", reference, spans)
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

    prices = Prices.of(spans)
    trades = trade(real.net_kw, prices, horizon.hours)
    due = charges(spans, real.net_kw, peaks, peaks)
    reference_due = charges(spans, without.net_kw, reference_peaks, peaks)
    cost_eur = trades.cost_eur + due.eur
    reference_eur = trade(without.net_kw, prices, horizon.hours).cost_eur + reference_due.eur
    # Driving that a battery could not cover was charged on the road.
    on_the_road_eur = (real.uncovered_kwh - without.uncovered_kwh) * prices.buy.mean(
        axis=1, where=spans.present
    )
    kept_eur = stored_eur(holdings, ids) - on_the_road_eur + due.prepaid_eur - reference_due.prepaid_eur
    extra_own_eur = real.own_cost_eur - without.own_cost_eur
    reference_cents = whole_cents(reference_eur)
    break_even_cents = reference_cents + whole_cents(kept_eur - extra_own_eur)

    equal_parts = spans.present.sum(axis=1) / spans.present.sum()
    shares, most_cents = income * equal_parts, None
    if site.billing.sharing == "no_loser":
        helped_kwh = horizon.hours * (real.net_kw - without.net_kw) @ np.sign(delivery.net_kw.round(9))
        extra_cost_eur = cost_eur - reference_eur + extra_own_eur - kept_eur
        shares, most_cents = (
            no_loser_shares(income, extra_cost_eur, helped_kwh, equal_parts),
            break_even_cents,
        )
    billed_cents = whole_cents(cost_eur - shares, most_cents)

    bills = pl.DataFrame(
        {
            "member": ids,
            "retail_eur": trades.retail_eur.sum(axis=1),
            "pool_eur": trades.pool_eur.sum(axis=1),
            "fee_eur": trades.fee_eur.sum(axis=1),
            "fixed_eur": due.fixed_eur,
            "peak_eur": due.peak_eur,
            "flexibility_eur": shares,
            "bill_eur": billed_cents / 100,
            "own_cost_eur": real.own_cost_eur,
            "stored_eur": kept_eur,
            "reference_eur": reference_cents / 100 + without.own_cost_eur,
            "gain_eur": (break_even_cents - billed_cents) / 100,
        }
    )
    results = _results(energy, capacity, deviated, bills, income, float(extra_own_eur.sum()))
    if any(one.site.co2 for one in spans.problems):
        kg_per_kwh = spans.by_period(
            lambda site, inputs: inputs.values(site.co2.grid_kg_per_kwh) if site.co2 else 0
        )
        grid_kg = kg_per_kwh @ trades.buy_kw.sum(axis=0) * horizon.hours
        results = results.with_columns(grid_co2_kg=float(grid_kg))
    return {
        "delivery": energy,
        "capacity": capacity,
        "quarter_hours": deviated,
        "breaches": _breaches(spans, delivery, np.nan_to_num(metered_kw - standing.day_ahead_kw)),
        "trades": spans.frame(vars(trades)),
        "bill_parts": parts_frame(spans, trades),
        "peaks": _peaks(horizon, due.peaks, reference_due.peaks),
        "bills": bills,
        "results": results,
    }


def _peaks(horizon: Horizon, real: Peaks, reference: Peaks) -> pl.DataFrame:
    since = (horizon.local[0].date().replace(day=1) - DAY).replace(day=1)
    rows = [
        (member, str(day), kw, reference[member].daily_kw.get(day, 0.0))
        for member, own in real.items()
        for day, kw in sorted(own.daily_kw.items())
        if day >= since
    ]
    return pl.DataFrame(rows, ["member", "date", "peak_kw", "reference_peak_kw"], orient="row")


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
        "extra_energy_eur": income - extra_own_eur + kept - gain,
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
