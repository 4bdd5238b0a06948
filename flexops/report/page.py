"""What every page shares: the frame, its answers and tables, and how figures and times are written."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

from jinja2 import Environment, PackageLoader, StrictUndefined

from flexops.report.library import library_address
from flexops.settlement.rounding import apportioned, cents

INK, MUTED, RULE, ACCENT = "#1c2530", "#5b6672", "#e3e7eb", "#0072b2"
FONT = "system-ui, -apple-system, 'Segoe UI', Roboto, Helvetica, Arial, sans-serif"

_TEMPLATES = Environment(
    loader=PackageLoader("flexops.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


@dataclass(frozen=True)
class KeyFigure:
    """One of the figures that a page opens with."""

    question: str
    figure: str
    detail: str
    tone: str = ""
    """`good`, `warning` or `error` marks it."""


@dataclass(frozen=True)
class Grid:
    """A table that can be sorted and, if long, searched."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str | float | Decimal | None]]
    total: Sequence[str | float | Decimal | None] = ()

    @property
    def shown_rows(self) -> list[list[str | float | Decimal | None]]:
        """Each column that has a total is rounded so that it adds up to it."""
        rows = [list(row) for row in self.rows]
        for i, total in enumerate(self.total):
            if isinstance(total, float):
                parts = {at: cell for at, row in enumerate(rows) if isinstance(cell := row[i], float)}
                for at, shown in zip(parts, apportioned(parts.values(), cents(total)), strict=True):
                    rows[at][i] = shown / 100
        return rows

    @property
    def numeric(self) -> list[bool]:
        return [not any(isinstance(row[i], str) for row in self.rows) for i in range(len(self.headings))]

    @property
    def is_wide(self) -> bool:
        """Too wide for a phone."""
        return len(self.headings) > 2


def render(template: str, **content: Any) -> str:
    """A page, from a template that extends `page.html`. One with charts links to their `library`."""
    look = {"ink": INK, "muted": MUTED, "rule": RULE, "accent": ACCENT, "font": FONT}
    return _TEMPLATES.get_template(template).render(
        content, look=look, number=number, library=library_address
    )


def number(value: float | Decimal) -> str:
    """A float gets two decimals."""
    return f"{cents(value) / 100:,.2f}" if isinstance(value, float) else f"{value:,}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def span(seconds: float) -> str:
    hours, minutes = divmod(int(abs(seconds)) // 60, 60)
    if hours:
        return f"{hours} h {minutes} min"
    return f"{minutes} min" if minutes else f"{abs(seconds):.0f} s"


def long_date(day: date) -> str:
    return f"{day:%A} {day.day} {day:%B %Y}"


def local_time(at: datetime, zone: ZoneInfo) -> str:
    local = at.astimezone(zone)
    return f"{long_date(local)}, {local:%H:%M %Z}"


def short_time(at: datetime | None, zone: ZoneInfo) -> str:
    if at is None:
        return ""
    local = at.astimezone(zone)
    return f"{local.day} {local:%b %H:%M %Z}"
