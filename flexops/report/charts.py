"""The look that all charts share, and a time axis on the site's clock."""

import html
from collections import Counter
from collections.abc import Sequence
from typing import Any

import plotly.graph_objects as go
import polars as pl

from flexops.core.time import Horizon
from flexops.report.page import FONT, INK, MUTED, RULE

COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")
"""From Okabe and Ito's palette, which the colour-blind can tell apart."""
BLUE, ORANGE, GREEN, PINK, SKY, RED = COLOURS
SCALE = ("#fff3b0", "#fec44f", "#ec7014", "#a63603", "#4a1486")
"""From low to high. It darkens steadily, so it can be read without its hues."""
DASHES = ("solid", "dash", "dot", "dashdot", "longdash")

Values = Sequence[float | None]


def chart(title: str, x: str, y: str, height: int = 380) -> go.Figure:
    """An empty chart. Each axis title names its unit; the title says whose it is once saved as a picture."""
    axis = {"gridcolor": RULE, "zerolinecolor": MUTED, "automargin": True, "exponentformat": "none"}
    return go.Figure(
        layout={
            "template": {"layout": {"colorway": COLOURS, "xaxis": axis, "yaxis": axis}},
            "font": {"family": FONT, "size": 12, "color": INK},
            "title": {"text": plain(title), "font": {"size": 13, "weight": 600}, "x": 0, "y": 0.98},
            "xaxis": {"title": {"text": plain(x), "standoff": 10, "font": {"size": 12, "color": MUTED}}},
            "yaxis": {"title": {"text": plain(y), "standoff": 10, "font": {"size": 12, "color": MUTED}}},
            "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom"},
            "margin": {"l": 70, "r": 10, "t": 64, "b": 50},
            "hovermode": "closest",
            "height": height,
        }
    )


def plain(text: str) -> str:
    """For any name inside a chart, where plotly would follow tags and fill in `%{…}`."""
    return html.escape(text, quote=False).replace("%", "&#37;")


def tint(colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


class TimeAxis:
    """A day's quarter-hours as categories, so that a repeated hour is drawn twice and a skipped one never."""

    def __init__(self, quarters: Horizon) -> None:
        self.quarters = quarters
        seen = Counter(f"{at:%H:%M}" for at in quarters.local)
        self.labels = [
            f"{at:%H:%M %Z}" if seen[f"{at:%H:%M}"] > 1 else f"{at:%H:%M}" for at in quarters.local
        ]
        self.labels.append("24:00")

    def chart(self, title: str, y: str, height: int = 330) -> go.Figure:
        figure = chart(title, f"Local time ({self.quarters.zone.key})", y, height)
        ticks = [i for i, at in enumerate(self.quarters.local) if not at.minute and not at.hour % 3]
        end = len(self.quarters)
        figure.update_xaxes(
            type="category", categoryarray=self.labels, range=[0, end], tickvals=[*ticks, end], tickangle=0
        )
        return figure.update_layout(hovermode="x unified", showlegend=True, yaxis_hoverformat=",.2f")

    def values(self, rows: pl.DataFrame, value: str | pl.Expr, minutes: int = 15) -> list[float | None]:
        """The sum of the rows in each quarter-hour, where a row lasts `minutes`. The last closes the day."""
        held: list[float | None] = [None] * len(self.quarters)
        sums = rows.select("start", value=value).drop_nulls().group_by("start").sum()
        for start, total in sums.iter_rows():
            first = (start - self.quarters.start) // self.quarters.resolution
            for i in range(max(first, 0), min(first + minutes // self.quarters.step_minutes, len(held))):
                held[i] = round(total, 3)
        return [*held, held[-1]]

    def steps(self, figure: go.Figure, name: str, values: Values, **line: Any) -> None:
        """A line that holds each value for its period. Nothing is drawn if there are none."""
        if any(value is not None for value in values):
            line = {"shape": "hv", "width": 2} | line
            figure.add_scatter(x=self.labels, y=values, name=plain(name), mode="lines", line=line)
