"""How a site's link stands now, and how its devices fared over a day."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

import polars as pl

from flexops.core.signals import CHARGE_NOW, OVERRIDE, POWER, DeviceStatus, name_of
from flexops.core.time import QUARTER, quarter_of
from flexops.plant.status import Status, load_status
from flexops.report.attention import ERROR, NOTE, WARNING
from flexops.report.page import Grid, KeyFigure, counted, short_time, span
from flexops.report.stored import StoredDay
from flexops.site.schema import Site
from flexops.store.parquet import Store

HEADINGS = ("Device", "Reading", "Age", "Condition")
_QUESTION = "Devices"
_FORMS = {POWER: "{:z.2f} kW", "soc": "{:.0%}", "stored_kwh": "{:.1f} kWh", "temperature_c": "{:.1f} °C"}
_WELL_READ_SHARE = 0.99


def status_rows(status: Status, now: datetime) -> Iterator[tuple[str, ...]]:
    """Under `HEADINGS`, and then the command."""
    for one in status.devices:
        age = span(max((now - one.read_at).total_seconds(), 0)) if one.read_at else ""
        yield one.name, _reading(one), age, one.condition.value, str(one.command or "")


def link_health(store: Store, site: Site, now: datetime) -> KeyFigure | None:
    """None for a site with no link."""
    if not site.control.link:
        return None
    status = load_status(store.state, site.name)
    if status is None or not status.is_current(site, now):
        since = f"It last ran at {short_time(status.at, site.zone)}" if status else "It has never run"
        return KeyFigure(_QUESTION, "No controller", f"{since}. Devices are under their own control.", ERROR)
    faulty = [one for one in status.devices if one.condition.is_fault]
    figure = f"{len(status.devices) - len(faulty):,} of {len(status.devices):,} sound"
    if status.problems:
        return KeyFigure(_QUESTION, figure, status.problems[0], ERROR)
    if faulty:
        more = f" And {len(faulty) - 1:,} more." if faulty[1:] else ""
        return KeyFigure(_QUESTION, figure, f"{faulty[0].name} is {faulty[0].condition}.{more}", WARNING)
    if not site.control.may_write:
        return KeyFigure(_QUESTION, figure, "Only watched, until control.write is true.", NOTE)
    return KeyFigure(_QUESTION, figure, f"Steered over {site.control.link.name}.", "good")


@dataclass(frozen=True)
class DevicesDay:
    answer: KeyFigure
    grid: Grid


def devices_day(stored: StoredDay, now: datetime) -> DevicesDay | None:
    """The answer is the link's present health while the day runs, and afterwards the day's own."""
    day, rows = stored.site.quarters(stored.day), stored["device_readings"]
    is_today = day.start <= now < day.end and set(stored.reschedules()["mode"]) <= {"live"}
    health = link_health(stored.store, stored.site, now) if is_today else None
    if rows.is_empty():
        return DevicesDay(health, Grid((), ())) if health else None
    quarters = max((min(quarter_of(now), day.end) - day.start) // QUARTER, rows["start"].n_unique())
    totals = (
        rows.group_by("member", "asset", maintain_order=True)
        .agg(
            read=pl.sum("read_share") / quarters,
            steered=pl.sum("steered_share") / quarters,
            kwh=(pl.col("power_kw") * pl.col("read_share")).sum() / 4,
            faults=pl.count("fault"),
            last=pl.col("fault").drop_nulls().last().fill_null(""),
        )
        .sort("faults", "read", descending=[True, False], maintain_order=True)
    )
    grid = Grid(
        ("Device", "Read (%)", "Steered (%)", "Energy (kWh)", "Quarter-hours with a fault", "Last fault"),
        [
            (name_of((member, asset)), round(100 * read), round(100 * steered) if asset else None, *rest)
            for member, asset, read, steered, *rest in totals.rows()
        ],
    )
    read, faulty = totals.select(pl.mean("read"), (pl.col("faults") > 0).sum()).row(0)
    detail = f"{counted(faulty, 'device')} had a fault." if faulty else "No device had a fault."
    tone = "good" if read >= _WELL_READ_SHARE and not faulty else WARNING
    return DevicesDay(health or KeyFigure(_QUESTION, f"{read:.1%} read", detail, tone), grid)


def _reading(one: DeviceStatus) -> str:
    parts = []
    for name, value in one.values.items():
        if name in _FORMS:
            parts.append(_FORMS[name].format(value))
        elif name not in (OVERRIDE, CHARGE_NOW) and value:
            parts.append(name if value == 1 else f"{name} {value:g}")
    return ", ".join(parts)
