"""The page of a comparison: which variant pays, how its gain grows with its size, and who gains."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import plotly.graph_objects as go

from flexops.core.basis import Basis
from flexops.report.assumptions import of_the_days, of_the_plant
from flexops.report.charts import BLUE, GREEN, chart, plain
from flexops.report.investment import Appraisal, Investment
from flexops.report.library import save_page
from flexops.report.page import Grid, KeyFigure, counted, long_date, render
from flexops.report.yearly import CONFIDENCE
from flexops.site.strategy import own_strategy
from flexops.store.parquet import Store


def write_page(store: Store, found: Investment, warnings: Sequence[str]) -> Path | str:
    """It is filed under the last day."""
    first, days = found.variants[0], found.days
    gains = {short_name(found, one.name): found.by_member(one.name) for one in found.variants[1:]}
    members = next(iter(gains.values()))
    page = render(
        "comparison.html",
        site=first.site.name,
        title="Comparison",
        subtitle=f"{long_date(days[0])} to {long_date(days[-1])} · {counted(len(days), 'day')} · "
        f"against {first.name} · {Basis.REPLAY.caveat}",
        answers=list(_answers(found)),
        warnings=warnings,
        variants=variants_grid(found),
        figures=_figures(found),
        members=Grid(
            ["Member", *gains],
            [[member, *(own[member] for own in gains.values())] for member in members],
            ["All", *(one.yearly_gain_eur for one in found.appraisals[1:])],
        ),
        assumptions=list(dict.fromkeys(assumptions(found))),
        confidence=f"{CONFIDENCE:.0%}",
    )
    return save_page(store, f"comparison-{days[0]}", first.site.name, days[-1], page)


def variants_grid(found: Investment) -> Grid:
    """Without the columns that no variant has."""
    columns = {
        "Gain (EUR)": "gain_eur",
        "In a year (EUR)": "yearly_gain_eur",
        "From (EUR)": "yearly_low_eur",
        "To (EUR)": "yearly_high_eur",
        "Price (EUR)": "price_eur",
        "Payback (years)": "payback_years",
        "Present value (EUR)": "present_value_eur",
    }
    others = found.appraisals[1:]
    shown = {
        name: own for name, own in columns.items() if any(getattr(one, own) is not None for one in others)
    }

    def cell(one: Appraisal, name: str) -> float | None:
        value: float | None = getattr(one, name)
        return value if value is None or name in ("gain_eur", "payback_years") else round(value)

    rows = [[short_name(found, one.variant), *(cell(one, name) for name in shown.values())] for one in others]
    return Grid([_varied(found) or "Variant", *shown], rows)


def short_name(found: Investment, variant: str) -> str:
    return variant.removeprefix(f"{_varied(found)}=")


def assumptions(found: Investment) -> Iterator[str]:
    first, sites = found.variants[0], [one.site for one in found.variants]
    if any(site.meters() for site in sites):
        yield f"The recorded meters saw {first.name}. Each other variant adds its simulated change to them."
    if any(one.present_value_eur for one in found.appraisals):
        yield f"Every year gains the same, and is discounted at {100 * found.discount_rate:g} % a year."
    for site in sites:
        if site.sells:
            yield (
                f"Flexibility is sold by the strategy {own_strategy(site)}. `flexops backtest` lists what "
                "that income assumes."
            )
        yield from (one.text for one in (*of_the_days(site), *of_the_plant(site)))


def _varied(found: Investment) -> str:
    """The one field that all variants but the first are values of, if there is one."""
    fields = {one.name.rpartition("=")[0] for one in found.variants[1:]}
    return field if len(fields) == 1 and "=" not in (field := fields.pop()) else ""


def _answers(found: Investment) -> Iterator[KeyFigure]:
    best, is_valued = found.best, all(one.present_value_eur is not None for one in found.appraisals)
    question = "Worth the most" if is_valued else "Gains the most"
    if best is found.appraisals[0]:
        yield KeyFigure(question, "The first", f"No variant beats {best.variant}.", "warning")
        return
    yield KeyFigure(question, short_name(found, best.variant), _varied(found))
    detail = f"If the whole year is like these {counted(len(found.days), 'day')}."
    if best.yearly_low_eur is not None:
        low, high = best.yearly_low_eur, best.yearly_high_eur
        detail = f"From {low:z,.0f} to {high:z,.0f} EUR, at {CONFIDENCE:.0%} confidence."
    yield KeyFigure("Its gain in a year", f"{best.yearly_gain_eur:z,.0f} EUR", detail)
    if best.payback_years:
        yield KeyFigure(
            "It pays back in", f"{best.payback_years:,.1f} years", f"Its price is {best.price_eur:,.0f} EUR."
        )
    if best.present_value_eur is not None:
        detail = "Its life's gains, discounted, less its price."
        yield KeyFigure("Its present value", f"{best.present_value_eur:z,.0f} EUR", detail)


def _figures(found: Investment) -> list[go.Figure]:
    each = found.appraisals
    gains = _by_size(found, "Gain in a year", [one.yearly_gain_eur for one in each], BLUE, has_range=True)
    values = [one.present_value_eur for one in each]
    return [gains, *([_by_size(found, "Present value", values, GREEN)] if any(values) else [])]


def _by_size(
    found: Investment, title: str, eur: Sequence[float | None], colour: str, has_range: bool = False
) -> go.Figure:
    """A line if each variant has a size of its own, and else a bar for each."""
    sizes, each = [one.size for one in found.variants], found.appraisals
    is_sized = None not in sizes and len(set(sizes)) == len(sizes)
    field = found.variants[-1].name.partition("=")[0].rpartition(", ")[2].partition("+")[0]
    figure = chart(title, field if is_sized else "Variant", "Amount (EUR)", 330)
    order = sorted(range(len(each)), key=lambda i: sizes[i] or 0) if is_sized else range(len(each))
    trace: dict[str, object] = {
        "x": [sizes[i] if is_sized else plain(short_name(found, each[i].variant)) for i in order],
        "y": [eur[i] for i in order],
        "name": title,
    }
    if has_range and each[0].yearly_high_eur is not None:
        reach = [(each[i].yearly_high_eur or 0) - each[i].yearly_gain_eur for i in order]
        trace["error_y"] = {"type": "data", "array": reach, "thickness": 1}
    if is_sized:
        figure.add_scatter(**trace, mode="lines+markers", line_color=colour)
    else:
        figure.add_bar(**trace, marker_color=colour).update_xaxes(type="category")
    return figure.update_yaxes(rangemode="tozero", hoverformat=",.0f")
