"""Generated days for each example site, made of habits, the sun and prices. Nothing here was measured."""

from collections.abc import Callable, Mapping
from datetime import date
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.random import Generator

from flexops.core.time import Floats, Horizon, days_from

MEAN_LOAD_KW = {"flat_load": 0.25, "cottage_load": 0.4, "townhouse_load": 0.55, "farm_load": 0.9}
PEAK_KW = {"cottage_pv": 3.0, "farm_pv": 7.0}

# By clock hour, and outside the windows, so that every day has activations that no curve competes for.
SPIKES = {3: -1, 7: 1, 9: 1, 15: 1, 17: -1, 23: -1}
_QUARTERS = 4
_DIRECTION_SHARES = {-1: 0.45, 0: 0.25, 1: 0.3}
_CHANCE_OF_A_NEW_DIRECTION = 0.4

HOMES = {"drivers_load": 10, "others_load": 40}
MEAN_HOME_KW, HOMES_PEAK_KW = 0.7, 100

BUSIEST_KW = {"p1_load": 40, "p2_load": 25, "p3_load": 20}
IDLE_SHARE = 0.3

IDLE_KW, SHIFTS_KW, PLANT_PEAK_KW = 600, 660, 400
PROCESS_HEAT_KW, HEATING_KW_PER_K, HEATING_BELOW_C = 220, 90, 15


class Place(NamedTuple):
    timezone: str
    latitude: float
    longitude: float


Files = Mapping[str, Mapping[str, Floats]]
"""One day's columns, by the name of their file. A file is by the hour or by the quarter-hour."""
Day = Callable[[Place, Horizon, Generator], Files]


def csv_files(make: Day, place: Place, first: date, last: date) -> dict[str, str]:
    """CSV by file name. Each day has its own seed, so its values do not depend on the range."""
    zone, lines = ZoneInfo(place.timezone), dict[str, list[str]]()
    for day in days_from(first, last):
        horizon = Horizon.of_day(day, zone, 60)
        for name, columns in make(place, horizon, np.random.default_rng(day.toordinal())).items():
            rows = (np.column_stack(list(columns.values())).round(4) + 0.0).tolist()
            periods = Horizon.of_day(day, zone, 60 * len(horizon) // len(rows))
            stamps = [start.isoformat() for start in periods.local]
            lines.setdefault(name, [",".join(["time", *columns])]).extend(
                ",".join([stamp, *map("{:g}".format, row)]) for stamp, row in zip(stamps, rows, strict=True)
            )
    return {name: "\n".join(text) + "\n" for name, text in lines.items()}


def mid_hours(horizon: Horizon) -> Floats:
    return np.array([start.hour + 0.5 for start in horizon.local])


def winter(horizon: Horizon, coldest_day: int = 15) -> float:
    """From -1 in midsummer to 1 on that day of the year."""
    return float(np.cos(2 * np.pi * (horizon.local[0].timetuple().tm_yday - coldest_day) / 365))


def habit(horizon: Horizon) -> Floats:
    """Load as a share of its mean: a morning and an evening peak, later at weekends and higher in winter."""
    hour, breakfast = mid_hours(horizon), 9.5 if horizon.local[0].weekday() >= 5 else 7.5
    peaks = 0.9 * np.exp(-(((hour - breakfast) / 1.5) ** 2)) + 1.9 * np.exp(-(((hour - 20) / 2.2) ** 2))
    return np.asarray((0.6 + peaks) * (1 + 0.2 * winter(horizon)))


def clear_sky(horizon: Horizon, place: Place) -> Floats:
    """Output as a share of the peak, taken to follow the sine of the sun's height in mid-hour."""
    declination = np.radians(23.45) * np.sin(2 * np.pi * (284 + horizon.local[0].timetuple().tm_yday) / 365)
    hour_angle = np.radians([15 * (start.hour + 0.5 - 12) + place.longitude for start in horizon.starts])
    north = np.radians(place.latitude)
    sine = np.sin(north) * np.sin(declination) + np.cos(north) * np.cos(declination) * np.cos(hour_angle)
    return np.asarray(0.9 * sine.clip(min=0))


def spot_price(horizon: Horizon, random: Generator) -> Floats:
    """A day-ahead price in EUR/kWh that follows the load."""
    level = random.uniform(0.03, 0.06)
    return level * (0.6 + 0.4 * habit(horizon)) * random.lognormal(0, 0.05, len(horizon))


def balancing(spot: Floats, direction: Floats, premium: Floats) -> dict[str, Floats]:
    """The price in the direction that the system needs leaves the day-ahead price by the premium."""
    return {
        "up_price": spot + premium * (direction > 0),
        "down_price": spot - premium * (direction < 0),
        "direction": direction,
    }


def four_homes(place: Place, horizon: Horizon, random: Generator) -> Files:
    hours = len(horizon)
    usual, sun = habit(horizon), clear_sky(horizon, place) * random.uniform(0.45, 1)
    loads = {name: kw * usual * random.lognormal(0, 0.2, hours) for name, kw in MEAN_LOAD_KW.items()}
    outputs = {name: kw * sun * random.uniform(0.9, 1, hours) for name, kw in PEAK_KW.items()}

    spot = spot_price(horizon, random)
    capacity = {
        "capacity_up": 0.008 * usual * random.lognormal(0, 0.3, hours),
        "capacity_down": 0.003 * (1 + sun) * random.lognormal(0, 0.3, hours),
    }
    return {
        "series.csv": loads | outputs,
        "day_ahead.csv": {"spot": spot},
        "capacity.csv": capacity,
        "balancing.csv": _balancing(horizon, np.repeat(spot, _QUARTERS), random),
    }


def flemish_homes(place: Place, horizon: Horizon, random: Generator) -> Files:
    files = four_homes(place, horizon, random)
    homes = {name: kw for name, kw in files["series.csv"].items() if not name.startswith("cottage")}
    return {**files, "series.csv": homes}


def fifty_homes(place: Place, horizon: Horizon, random: Generator) -> Files:
    hours = len(horizon)
    home_kw = MEAN_HOME_KW * habit(horizon)
    loads = {name: n * home_kw * random.lognormal(0, 0.3 / n**0.5, hours) for name, n in HOMES.items()}
    sun = clear_sky(horizon, place) * random.uniform(0.45, 1) * random.uniform(0.9, 1, hours)

    spot = spot_price(horizon, random)
    # A system stays short or long for some hours, and now and then the price leaps.
    imbalance = np.convolve(random.normal(size=hours + 2), np.ones(3), "valid")
    direction = np.sign(imbalance) * (np.abs(imbalance) > 0.8)
    premium = random.lognormal(np.log(0.025), 1, hours).clip(max=1)
    return {
        "series.csv": loads | {"pv": HOMES_PEAK_KW * sun},
        "day_ahead.csv": {"spot": spot},
        "balancing.csv": balancing(spot, direction, premium),
    }


def offices(place: Place, horizon: Horizon, random: Generator) -> Files:
    hours, hour = len(horizon), mid_hours(horizon)
    at_work = np.exp(-(((hour - 13) / 5.5) ** 6)) * (horizon.local[0].weekday() < 5)
    usual = IDLE_SHARE + (1 - IDLE_SHARE) * at_work
    loads = {name: kw * usual * random.lognormal(0, 0.08, hours) for name, kw in BUSIEST_KW.items()}

    sun = clear_sky(horizon, place) * random.uniform(0.45, 1) * random.uniform(0.9, 1, hours)
    outdoor_c = 12 - 11 * winter(horizon) + 5 * np.cos(2 * np.pi * (hour - 15) / 24) + random.uniform(-3, 3)
    return {"series.csv": loads | {"sun": sun, "outdoor_c": outdoor_c}}


def plant(*names: str) -> Day:
    """These series of a factory. Every design sees the same days, so that they can be compared.

    Only the totals follow Bull et al.: about 8 GWh of electricity and 7.5 GWh of heat a year.
    """

    def day(place: Place, horizon: Horizon, random: Generator) -> Files:
        hours, hour, cold = len(horizon), mid_hours(horizon), winter(horizon, coldest_day=20)
        working = (horizon.local[0].weekday() < 5) * (hour > 6) * (hour < 22)
        outdoor = 9.5 - 9.5 * cold + 4 * np.cos(2 * np.pi * (hour - 15) / 24) + random.normal(0, 1.5)
        heating = HEATING_KW_PER_K * (HEATING_BELOW_C - outdoor).clip(min=0)
        columns = {
            "load": (IDLE_KW + SHIFTS_KW * working) * random.lognormal(0, 0.04, hours),
            "heat": (PROCESS_HEAT_KW + heating) * (0.9 + 0.3 * working) * random.lognormal(0, 0.04, hours),
            "outdoor": outdoor,
            "pv": PLANT_PEAK_KW * clear_sky(horizon, place) * random.uniform(0.25, 1),
            "spot": spot_price(horizon, random),
        }
        return {"series.csv": {name: columns[name] for name in names}}

    return day


def _balancing(horizon: Horizon, spot: Floats, random: Generator) -> dict[str, Floats]:
    """By the quarter-hour. The system's need comes in runs, and a spike lasts from :15 to :45."""
    count = len(spot)
    drawn = random.choice(list(_DIRECTION_SHARES), count, p=list(_DIRECTION_SHARES.values()))
    is_new = random.random(count) < _CHANCE_OF_A_NEW_DIRECTION
    usual = drawn[np.maximum.accumulate(np.arange(count) * is_new)]
    spike = np.outer([SPIKES.get(start.hour, 0) for start in horizon.local], [0, 1, 1, 0]).ravel()
    direction = np.where(spike, spike, usual).astype(float)
    modest = random.lognormal(np.log(0.02), 0.9, count).clip(max=0.25)
    premium = np.where(spike, random.uniform(0.35, 0.6, count), modest)
    return balancing(spot, direction, premium) | {"imbalance_price": spot + direction * premium}
