"""Generated load, PV and prices for homes near Porto or Antwerp. Nothing here was measured."""

from datetime import date
from functools import partial
from zoneinfo import ZoneInfo

import numpy as np

from flexops.core.time import Floats, Horizon
from flexops.examples.days import Files, balancing, clear_sky, csv_files, habit, spot_price

PORTO, ANTWERP = (41.15, -8.61), (51.22, 4.40)
MEAN_LOAD_KW = {"flat_load": 0.25, "cottage_load": 0.4, "townhouse_load": 0.55, "farm_load": 0.9}
PEAK_KW = {"cottage_pv": 3.0, "farm_pv": 7.0}

# By clock hour, and outside the windows, so that every day has activations that no curve competes for.
SPIKES = {3: -1, 7: 1, 9: 1, 15: 1, 17: -1, 23: -1}
_QUARTERS = 4
_DIRECTION_SHARES = {-1: 0.45, 0: 0.25, 1: 0.3}
_CHANCE_OF_A_NEW_DIRECTION = 0.4


def series(first: date, last: date) -> dict[str, str]:
    return csv_files(partial(_day, PORTO), ZoneInfo("Europe/Lisbon"), first, last)


def in_flanders(first: date, last: date) -> dict[str, str]:
    return csv_files(_flemish_day, ZoneInfo("Europe/Brussels"), first, last)


def _flemish_day(horizon: Horizon, random: np.random.Generator) -> Files:
    files = _day(ANTWERP, horizon, random)
    homes = {name: kw for name, kw in files["series.csv"].items() if not name.startswith("cottage")}
    return {**files, "series.csv": homes}


def _day(place: tuple[float, float], horizon: Horizon, random: np.random.Generator) -> Files:
    hours = len(horizon)
    usual, sun = habit(horizon), clear_sky(horizon, *place) * random.uniform(0.45, 1)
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


def _balancing(horizon: Horizon, spot: Floats, random: np.random.Generator) -> dict[str, Floats]:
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
