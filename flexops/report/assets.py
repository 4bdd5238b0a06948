"""The assets' power and states, added up by type so that 250 members read as easily as four."""

import plotly.graph_objects as go
import polars as pl

from flexops.report.charts import COLOURS, DASHES, TimeAxis, plain
from flexops.report.page import Grid
from flexops.report.stored import StoredDay

_OWNER = ("member", "asset")
_NAMES = {"pv": "PV", "ev": "EV", "chp": "CHP"}
_PATTERNS = ("", "/", ".")


def type_name(kind: str) -> str:
    return _NAMES.get(kind, kind.replace("_", " ").capitalize())


def charts(stored: StoredDay, axis: TimeAxis) -> list[go.Figure]:
    planned, minutes = stored["schedules"], stored.site.step_minutes
    types = planned.select(*_OWNER, "type").unique()
    # A type keeps its colour from chart to chart.
    kinds = {kind: i for i, kind in enumerate(types["type"].unique().sort())}
    powers = [_power(axis, "Power in the baseline", planned, minutes, kinds)]
    if len(stored.reschedules()):
        powers.append(_power(axis, "Power as dispatched", stored["dispatch"].join(types, _OWNER), 15, kinds))
        powers[1].update_yaxes(range=(reach := _reach(powers)))
        powers[0].update_yaxes(range=reach)
    states = stored["states"].rename({"at": "start"}).join(types, _OWNER)
    figures = [
        *powers,
        _stored(axis, planned, states, minutes, kinds),
        _warmth(axis, planned, minutes, kinds),
    ]
    return [figure for figure in figures if figure.data]


def usage(stored: StoredDay) -> Grid:
    worked = stored["all_usage"].filter(pl.col("running_hours") > 0)[
        *_OWNER, "cycles", "starts", "running_hours"
    ]
    return Grid(["Member", "Asset", "Cycles", "Starts", "Running (h)"], worked.rows())


def _power(axis: TimeAxis, title: str, rows: pl.DataFrame, minutes: int, kinds: dict[str, int]) -> go.Figure:
    figure = axis.chart(title, "Consumption (kW)")
    for kind, i in kinds.items():
        if any(powers := axis.values(rows.filter(type=kind), "power_kw", minutes)):
            colour, pattern = COLOURS[i % len(COLOURS)], _PATTERNS[i // len(COLOURS) % len(_PATTERNS)]
            marker = {"color": colour, "line": {"width": 0}, "pattern": {"shape": pattern}}
            name = plain(type_name(kind))
            figure.add_bar(x=axis.labels[:-1], y=powers[:-1], name=name, marker=marker, offset=0, width=1)
    return figure.update_layout(barmode="relative", bargap=0, legend_traceorder="normal")


def _reach(figures: list[go.Figure]) -> list[float]:
    """One scale for stacks that are to be compared."""
    stacks = [stack for figure in figures for stack in zip(*(bar.y for bar in figure.data), strict=True)]
    return [
        1.05 * end((sum(end(kw or 0, 0) for kw in stack) for stack in stacks), default=0)
        for end in (min, max)
    ]


def _at_ends(
    axis: TimeAxis, rows: pl.DataFrame, value: str | pl.Expr, minutes: int
) -> dict[str, list[object]]:
    """A state belongs to the end of its period."""
    values, shift = axis.values(rows, value)[:-1], minutes // axis.quarters.step_minutes
    points = {label: v for label, v in zip(axis.labels[shift:], values, strict=False) if v is not None}
    return {"x": list(points), "y": list(points.values())}


def _stored(
    axis: TimeAxis, planned: pl.DataFrame, states: pl.DataFrame, minutes: int, kinds: dict[str, int]
) -> go.Figure:
    figure = axis.chart(
        "Energy in storage: " + ("as run, and the baseline dotted" if len(states) else "baseline"),
        "Stored (kWh)",
    )
    storage = planned.filter(pl.col("temperature_c").is_null()).drop_nulls("stored_kwh")
    for kind, i in kinds.items():
        if len(own := storage.filter(type=kind)):
            name, colour, found = plain(type_name(kind)), COLOURS[i % len(COLOURS)], states.filter(type=kind)
            line = {"color": colour, "dash": "dot" if len(found) else DASHES[i // len(COLOURS)]}
            points = _at_ends(axis, own, "stored_kwh", minutes)
            look = {"legendgroup": kind, "showlegend": found.is_empty(), "mode": "lines", "line": line}
            figure.add_scatter(**points, **look, name=f"{name}, baseline" if len(found) else name)
            if len(found):
                points, marker = _at_ends(axis, found, "stored_kwh", 0), {"size": 5, "symbol": i}
                look = {"mode": "lines+markers", "line": {"color": colour}, "marker": marker}
                figure.add_scatter(**points, **look, name=name, legendgroup=kind)
    return figure.update_yaxes(rangemode="tozero").update_layout(legend_traceorder="normal")


def _warmth(axis: TimeAxis, planned: pl.DataFrame, minutes: int, kinds: dict[str, int]) -> go.Figure:
    figure = axis.chart("Mean temperature in the baseline", "Temperature (°C)")
    means = planned.drop_nulls("temperature_c").group_by("type", "start").agg(pl.mean("temperature_c"))
    for kind, i in kinds.items():
        if len(own := means.filter(type=kind)):
            line = {"color": COLOURS[i % len(COLOURS)], "dash": DASHES[i // len(COLOURS)]}
            points = _at_ends(axis, own, "temperature_c", minutes)
            figure.add_scatter(**points, name=plain(type_name(kind)), mode="lines", line=line)
    return figure
