"""The tariffs that the day was planned on, and which of their values were a forecast then."""

from collections import Counter

import numpy as np
import plotly.graph_objects as go

from flexops.core.fields import Quantity, Series
from flexops.report.charts import BLUE, GREEN, ORANGE, PINK, TimeAxis
from flexops.report.stored import StoredDay
from flexops.site.currency import EUR
from flexops.site.inputs import Inputs
from flexops.site.tariff import AnyPrice, InCurrency, parts_of

_COLOURS = {"buy": (BLUE, PINK), "sell": (GREEN, ORANGE)}
"""For the commonest tariffs."""
_KNOWN = ("given", "fallback")


def prices(stored: StoredDay, axis: TimeAxis) -> go.Figure | None:
    if not stored.has("inputs"):
        return None
    currency = next((site.currency for site in stored.sites.values() if site.currency), None)
    figure = axis.chart("Tariffs, with any VAT", f"Price ({currency.code if currency else EUR}/kWh)", 300)
    quarters = stored.record.quarters
    members = dict.fromkeys(member.id for site in stored.sites.values() for member in site.members)
    for side, colours in _COLOURS.items():
        each = [
            {m.id: getattr(site.tariff_of(m), side) for m in site.members} for site in stored.sites.values()
        ]
        of_member = {member: tuple(own.get(member) for own in each) for member in members}
        counts = Counter(own for own in of_member.values() if any(price is not None for price in own))
        for (own, count), colour in zip(counts.most_common(), colours, strict=False):
            values, is_forecast = np.full(len(quarters), np.nan), np.zeros(len(quarters), bool)
            for start, price in zip(stored.sites, own, strict=True):
                since = slice((start - quarters.start) // quarters.resolution, None)
                planned = _as_planned(stored, price, currency.per_eur if currency else 1.0)
                values[since], is_forecast[since] = (found[since] for found in planned)
            first = next(member for member in members if of_member[member] == own)
            whose = f", {first}{f' and {count - 1} more' * (count > 1)}" if len(counts) > 1 else ""
            for suffix, chosen, dash in (("", ~is_forecast, "solid"), (" (forecast)", is_forecast, "dot")):
                shown = _closed(np.where(chosen, values, np.nan))
                axis.steps(figure, f"{side.capitalize()}{whose}{suffix}", shown, color=colour, dash=dash)
    return figure.update_layout(yaxis_hoverformat=",.4f") if figure.data else None


def _as_planned(
    stored: StoredDay, price: AnyPrice | None, per_eur: Quantity
) -> tuple[np.ndarray, np.ndarray]:
    """In each quarter-hour, and whether that was a forecast. NaN if the plan did not read its series."""
    horizon, repeats = stored.site.horizon(stored.day), stored.site.step_minutes // 15
    per_eur = price.per_eur if isinstance(price, InCurrency) else per_eur
    own_names, rate = (
        [part.series for part in parts_of(one) if isinstance(part, Series)] for one in (price, per_eur)
    )
    rows = {name: stored["inputs"].filter(series=name).sort("start") for name in own_names + rate}
    values, is_forecast = np.full(len(horizon), np.nan), np.zeros(len(horizon), bool)
    if price is not None and all(len(own) == len(horizon) for own in rows.values()):
        inputs = Inputs(horizon, {name: own["value"].to_numpy() for name, own in rows.items()})
        values = inputs.values(price) * inputs.values(per_eur)
        is_forecast = np.any(
            [is_forecast, *(~rows[name]["origin"].is_in(_KNOWN).to_numpy() for name in own_names)], axis=0
        )
    return values.repeat(repeats), is_forecast.repeat(repeats)


def _closed(values: np.ndarray) -> list[float | None]:
    """A step needs a point at its end too, or the last one before a gap is not drawn."""
    held = np.where(np.isnan(ends := np.append(values, np.nan)), np.append(np.nan, values), ends)
    return [None if np.isnan(value) else round(float(value), 4) for value in held]
