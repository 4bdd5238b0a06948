"""The tariffs that the day was planned on, and which of their values were a forecast then."""

from collections import Counter

import numpy as np
import plotly.graph_objects as go

from flexops.core.fields import Series
from flexops.report.charts import BLUE, GREEN, ORANGE, PINK, TimeAxis
from flexops.report.stored import StoredDay
from flexops.site.inputs import Inputs
from flexops.site.tariff import AnyPrice, parts_of

_COLOURS = {"buy": (BLUE, PINK), "sell": (GREEN, ORANGE)}
"""For the commonest tariffs."""
_KNOWN = ("given", "fallback")


def prices(stored: StoredDay, axis: TimeAxis) -> go.Figure | None:
    if not stored.has("inputs"):
        return None
    figure, quarters = axis.chart("Tariffs, with any VAT", "Price (EUR/kWh)", 300), stored.record.quarters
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
                values[since], is_forecast[since] = (found[since] for found in _as_planned(stored, price))
            first = next(member for member in members if of_member[member] == own)
            whose = f", {first}{f' and {count - 1} more' * (count > 1)}" if len(counts) > 1 else ""
            for suffix, chosen, dash in (("", ~is_forecast, "solid"), (" (forecast)", is_forecast, "dot")):
                shown = _closed(np.where(chosen, values, np.nan))
                axis.steps(figure, f"{side.capitalize()}{whose}{suffix}", shown, color=colour, dash=dash)
    return figure.update_layout(yaxis_hoverformat=",.4f") if figure.data else None


def _as_planned(stored: StoredDay, price: AnyPrice | None) -> tuple[np.ndarray, np.ndarray]:
    """In each quarter-hour, and whether that was a forecast. NaN if the plan did not read its series."""
    horizon, repeats = stored.site.horizon(stored.day), stored.site.step_minutes // 15
    names = [part.series for part in parts_of(price) if isinstance(part, Series)]
    rows = {name: stored["inputs"].filter(series=name).sort("start") for name in names}
    values, is_forecast = np.full(len(horizon), np.nan), np.zeros(len(horizon), bool)
    if price is not None and all(len(own) == len(horizon) for own in rows.values()):
        values = Inputs(horizon, {name: own["value"].to_numpy() for name, own in rows.items()}).values(price)
        is_forecast = np.any(
            [is_forecast, *(~own["origin"].is_in(_KNOWN).to_numpy() for own in rows.values())], axis=0
        )
    return values.repeat(repeats), is_forecast.repeat(repeats)


def _closed(values: np.ndarray) -> list[float | None]:
    """A step needs a point at its end too, or the last one before a gap is not drawn."""
    held = np.where(np.isnan(ends := np.append(values, np.nan)), np.append(np.nan, values), ends)
    return [None if np.isnan(value) else round(float(value), 4) for value in held]
