"""What every page shares: the frame, the look of its charts, and keeping users' names as text."""

import html
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import plotly.graph_objects as go
from jinja2 import Environment, PackageLoader, StrictUndefined
from plotly.offline import get_plotlyjs

COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")
"""From Okabe and Ito's palette, which the colour-blind can tell apart."""
SCALE = ("#fff3b0", "#fec44f", "#ec7014", "#a63603", "#4a1486")
"""From low to high. It darkens steadily, so it can be read without its hues."""
INK, MUTED, RULE = "#1c2530", "#5b6672", "#e3e7eb"
_FONT = "system-ui, -apple-system, 'Segoe UI', Roboto, Helvetica, Arial, sans-serif"

_TEMPLATES = Environment(
    loader=PackageLoader("flexops.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


@dataclass(frozen=True)
class Answer:
    """One of the figures that a page opens with."""

    question: str
    figure: str
    detail: str


def render(template: str, **content: Any) -> str:
    """A whole page, from a template that extends `page.html`."""
    look = {"ink": INK, "muted": MUTED, "rule": RULE, "accent": COLOURS[0], "font": _FONT}
    return _TEMPLATES.get_template(template).render(content, look=look, plotly_js=get_plotlyjs())


def chart(title: str, x: str, y: str, height: int = 380) -> go.Figure:
    """An empty chart. Each axis title names its unit; the title says whose it is once saved as a picture."""
    axis = {"gridcolor": RULE, "zerolinecolor": MUTED, "automargin": True}
    return go.Figure(
        layout={
            "template": {"layout": {"colorway": COLOURS, "xaxis": axis, "yaxis": axis}},
            "font": {"family": _FONT, "size": 13, "color": INK},
            "title": {"text": plain(title), "font": {"size": 12, "color": MUTED}, "x": 0, "y": 0.98},
            "xaxis": {"title": {"text": plain(x), "standoff": 10}},
            "yaxis": {"title": {"text": plain(y), "standoff": 10}},
            "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom"},
            "margin": {"l": 70, "r": 10, "t": 64, "b": 50},
            "hovermode": "closest",
            "height": height,
        }
    )


def plain(text: str) -> str:
    """For any name inside a chart, where plotly would follow tags and fill in `%{…}`."""
    return html.escape(text, quote=False).replace("%", "&#37;")


def local_time(at: datetime, zone: ZoneInfo) -> str:
    local = at.astimezone(zone)
    return f"{local:%A} {local.day} {local:%B %Y, %H:%M %Z}"
