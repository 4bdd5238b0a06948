"""Each window's bidding curve, beside what the chosen step does to the community's day."""

from dataclasses import dataclass
from typing import Any

import plotly.graph_objects as go
import polars as pl

from flexops.report.charts import BLUE, ORANGE, TimeAxis, chart, tint
from flexops.report.page import INK, MUTED
from flexops.report.stored import StoredDay

_HEIGHT = 320
_PRICE = "price_eur_per_kwh"


@dataclass(frozen=True)
class WindowView:
    name: str
    terms: str
    steps: list[str]
    chosen: int
    curve: go.Figure
    profile: go.Figure


def windows(stored: StoredDay, axis: TimeAxis) -> list[WindowView]:
    """In the site file's order. A window that it no longer names, as a buyer's request, comes last."""
    order = [window.id for window in stored.site.flexibility.windows]
    found = set(stored["curves"]["window"])
    names = [name for name in order if name in found] + sorted(found - set(order))
    return [_window(stored, axis, name) for name in names]


def _window(stored: StoredDay, axis: TimeAxis, name: str) -> WindowView:
    steps = stored["curves"].filter(window=name).sort("step").to_dicts()
    # An order whose power varies has a row for each level, all at one price.
    awarded = stored["awards"].filter(product="curves", window=name)
    award = next(iter(awarded.with_columns(pl.sum("energy_kwh")).to_dicts()), None)
    chosen = len(steps) - 1
    if award:
        # Offers are rounded and may merge steps, so their numbers are not the curve's.
        chosen = min(range(len(steps)), key=lambda i: abs(steps[i]["energy_kwh"] - award["energy_kwh"]))
    labels = [_label(step) + " (awarded)" * (bool(award) and i == chosen) for i, step in enumerate(steps)]
    edges, direction = _edges(stored, axis, name), steps[0]["direction"]
    terms = ["Consume more" if direction == "down" else "Consume less"]
    if edges:
        terms[0] += f" from {axis.labels[edges[0]]} to {axis.labels[edges[1]]}"
    terms.append(f"{direction}, {steps[0]['shape']}")
    if award:
        terms.append(f"awarded {award['energy_kwh']:,.2f} kWh at {award[_PRICE]:g} EUR/kWh")
    elif not steps[-1]["energy_kwh"]:
        terms.append("no flexibility at any price")
    offers = stored["offers"].drop_nulls("exclusive_group")
    group = offers.filter(
        pl.col("exclusive_group").is_in(offers.filter(window=name)["exclusive_group"].to_list())
    )
    if others := sorted(set(group["window"]) - {name}):
        terms.append(f"not together with {', '.join(others)}")
    top = max(stored.site.flexibility.max_price, steps[-1][_PRICE], award[_PRICE] if award else 0)
    curve, profile = _curve(steps, top, award), _profile(stored, axis, name, steps, edges)
    for figure in (curve, profile):
        figure.data[-1].update({axis: points for axis, [points] in figure.layout.meta[chosen].items()})
    return WindowView(name, " · ".join(terms), labels, chosen, curve, profile)


def _label(step: dict[str, Any]) -> str:
    block = "" if step["power_kw"] is None else f" ({step['power_kw']:,.2f} kW)"
    return f"from {step[_PRICE]:.4f} EUR/kWh: {step['energy_kwh']:,.2f} kWh{block}"


def _edges(stored: StoredDay, axis: TimeAxis, name: str) -> tuple[int, int] | None:
    """The window's first quarter-hour, and the one after its last."""
    quarters = axis.quarters
    for start, end in stored["offers"].filter(window=name).select("start", "end").iter_rows():
        return (start - quarters.start) // quarters.resolution, (end - quarters.start) // quarters.resolution
    for window in stored.site.flexibility.windows:
        if window.id == name and len(inside := quarters.between(window.start, window.end).nonzero()[0]):
            return int(inside[0]), int(inside[-1]) + 1
    return None


def _curve(steps: list[dict[str, Any]], top: float, award: dict[str, Any] | None) -> go.Figure:
    prices, energies = [step[_PRICE] for step in steps], [step["energy_kwh"] for step in steps]
    figure = chart("Bidding curve", "Price (EUR/kWh)", "Flexibility (kWh)", _HEIGHT)
    figure.add_scatter(
        x=[*prices, top * 1.02],
        y=[*energies, energies[-1]],
        mode="lines",
        line={"shape": "hv", "color": BLUE, "width": 2},
        fill="tozeroy",
        fillcolor=tint(BLUE, 0.08),
        hoverinfo="skip",
        showlegend=False,
    )
    figure.add_scatter(
        x=prices,
        y=energies,
        name="Thresholds",
        mode="markers",
        marker={"color": BLUE, "size": 6},
        hovertext=[_label(step) for step in steps],
        hoverinfo="text",
    )
    most = 1.08 * (energies[-1] or 1)
    if award:
        line = {"color": INK, "width": 1.5, "dash": "dot"}
        figure.add_scatter(x=[award[_PRICE]] * 2, y=[0, most], name="Clearing price", mode="lines", line=line)
    marker = {"color": ORANGE, "size": 13, "symbol": "diamond", "line": {"color": INK, "width": 1}}
    figure.add_scatter(name="Chosen step", mode="markers", marker=marker, hoverinfo="skip", cliponaxis=False)
    figure.update_xaxes(range=[-0.01 * top, 1.02 * top], zeroline=False).update_yaxes(range=[0, most])
    meta = [{"x": [[price]], "y": [[energy]]} for price, energy in zip(prices, energies, strict=True)]
    return figure.update_layout(showlegend=True, legend_traceorder="normal", meta=meta)


def _profile(
    stored: StoredDay, axis: TimeAxis, name: str, steps: list[dict[str, Any]], edges: tuple[int, int] | None
) -> go.Figure:
    minutes, profiles = stored.site.step_minutes, stored["step_profiles"].filter(window=name)
    figure = axis.chart("The baseline against the chosen step", "Net consumption (kW)", _HEIGHT)
    axis.steps(
        figure, "Baseline", axis.values(stored["baseline"], "net_kw", minutes), color=MUTED, dash="dot"
    )
    line = {"shape": "hv", "color": ORANGE, "width": 2.5}
    figure.add_scatter(x=axis.labels, name="Chosen step", mode="lines", line=line)
    shapes = []
    if edges:
        place = {"x0": edges[0], "x1": edges[1], "y0": 0, "y1": 1, "yref": "paper", "layer": "below"}
        look = {"fillcolor": tint(BLUE, 0.1), "line": {"width": 0}, "name": "Window", "showlegend": True}
        shapes.append(place | look | {"type": "rect"})
    meta = [{"y": [axis.values(profiles.filter(step=step["step"]), "net_kw", minutes)]} for step in steps]
    return figure.update_layout(shapes=shapes, meta=meta)
