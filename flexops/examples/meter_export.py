"""A generated home with PV near Ghent, in the layout of a Fluvius meter export. Nothing here was measured."""

from collections.abc import Iterator
from datetime import date
from zoneinfo import ZoneInfo

import numpy as np

from flexops.core.time import QUARTER, Horizon, days_from
from flexops.examples.days import Place, clear_sky, habit

GHENT = Place("Europe/Brussels", 51.05, 3.72)
ZONE = ZoneInfo(GHENT.timezone)
MEAN_LOAD_KW, PEAK_KW = 0.55, 4.0

# An export holds only the past. Its days are fixed, so that the tutorial's output is the same on any date.
FIRST_DAY, LAST_DAY = date(2025, 4, 1), date(2025, 5, 18)
DAY_TO_PLAN = date(2025, 5, 14)

_HEADER = (
    "Van datum;Van tijdstip;Tot datum;Tot tijdstip;EAN;Meter;Metertype;"
    "Register;Volume;Eenheid;Validatiestatus"
)
_METER = '="540000000000000000";GENERATED;Digitale Meter'


def series(first: date, last: date) -> dict[str, str]:
    """The export, whatever days are asked for."""
    days = days_from(FIRST_DAY, LAST_DAY)
    return {"export.csv": "\n".join([_HEADER, *(row for day in days for row in _rows(day))]) + "\n"}


def _rows(day: date) -> Iterator[str]:
    """For each quarter-hour, the kWh taken and the kWh fed in, on the day or the night register."""
    hours, quarters = Horizon.of_day(day, ZONE, 60), Horizon.of_day(day, ZONE, 15)
    random = np.random.default_rng(day.toordinal())
    load_kw = MEAN_LOAD_KW * habit(hours).repeat(4) * random.lognormal(0, 0.15, len(quarters))
    sun = clear_sky(hours, GHENT).repeat(4) * random.uniform(0.45, 0.9)
    net_kw = load_kw - PEAK_KW * sun * random.uniform(0.85, 1, len(quarters))
    for start, kwh in zip(quarters.starts, net_kw * quarters.hours, strict=True):
        edges = [edge.astimezone(ZONE) for edge in (start, start + QUARTER)]
        stamps = ";".join(f"{edge:%d-%m-%Y;%H:%M:%S}" for edge in edges)
        tariff = "Dag" if day.weekday() < 5 and 7 <= edges[0].hour < 22 else "Nacht"
        for register, volume in (("Afname", kwh), ("Injectie", -kwh)):
            figure = f"{max(volume, 0):.3f}".replace(".", ",")
            yield f"{stamps};{_METER};{register} {tariff};{figure};kWh;Gevalideerd"
