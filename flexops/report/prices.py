"""The tariffs that the day was planned on, and which of their values were a forecast then."""

from collections import Counter

import numpy as np
import plotly.graph_objects as go
import polars as pl

from flexops.core.fields import Series
from flexops.report.charts import BLUE, GREEN, ORANGE, PINK, TimeAxis
from flexops.report.stored import StoredDay
from flexops.site.inputs import Inputs
from flexops.site.tariff import parts_of

_COLOURS = {"buy": (BLUE, PINK), "sell": (GREEN, ORANGE)}
"""For the commonest tariffs."""
_KNOWN = ("given", "fallback")


def prices(stored: StoredDay, axis: TimeAxis) -> go.Figure | None:
    site, horizon = stored.site, stored.site.horizon(stored.day)
    if not stored.has("inputs"):
        return None
    figure, repeats = axis.chart("Tariffs, with any VAT", "Price (EUR/kWh)", 300), site.step_minutes // 15
    for side, colours in _COLOURS.items():
        of_member = {member.id: getattr(site.tariff_of(member), side) for member in site.members}
        counts = Counter(price for price in of_member.values() if price is not None)
        for (price, count), colour in zip(counts.most_common(), colours, strict=False):
            names = [part.series for part in parts_of(price) if isinstance(part, Series)]
            rows = {name: stored["inputs"].filter(series=name).sort("start") for name in names}
            if any(len(own) != len(horizon) for own in rows.values()):
                continue
            values = Inputs(horizon, {name: own["value"].to_numpy() for name, own in rows.items()}).values(
                price
            )
            guessed = (
                own.select(~pl.col("origin").is_in(_KNOWN)).to_series().to_numpy() for own in rows.values()
            )
            is_forecast = np.any([np.zeros(len(horizon), bool), *guessed], axis=0)

            first = next(member for member, own in of_member.items() if own == price)
            whose = f", {first}{f' and {count - 1} more' * (count > 1)}" if len(counts) > 1 else ""
            for suffix, chosen, dash in (("", ~is_forecast, "solid"), (" (forecast)", is_forecast, "dot")):
                shown = np.where(chosen, values, np.nan).repeat(repeats)
                axis.steps(
                    figure, f"{side.capitalize()}{whose}{suffix}", _closed(shown), color=colour, dash=dash
                )
    return figure.update_layout(yaxis_hoverformat=",.4f") if figure.data else None


def _closed(values: np.ndarray) -> list[float | None]:
    """A step needs a point at its end too, or the last one before a gap is not drawn."""
    held = np.where(np.isnan(ends := np.append(values, np.nan)), np.append(np.nan, values), ends)
    return [None if np.isnan(value) else round(float(value), 4) for value in held]
