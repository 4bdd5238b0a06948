"""Generated load and PV for four homes near Porto. Nothing here was measured."""

from datetime import date
from zoneinfo import ZoneInfo

import numpy as np

from flexops.site.time import DAY, Floats, Horizon

ZONE = ZoneInfo("Europe/Lisbon")
LATITUDE, LONGITUDE = 41.15, -8.61
MEAN_LOAD_KW = {"flat_load": 0.25, "cottage_load": 0.4, "townhouse_load": 0.55, "farm_load": 0.9}
PEAK_KW = {"cottage_pv": 3.0, "farm_pv": 7.0}


def series(first: date, last: date) -> str:
    """Hourly CSV in kW. Each day has its own seed, so its values do not depend on the range."""
    lines = [",".join(["time", *MEAN_LOAD_KW, *PEAK_KW])]
    for day in (first + n * DAY for n in range((last - first).days + 1)):
        horizon, random = Horizon.of_day(day, ZONE, 60), np.random.default_rng(day.toordinal())
        habit, sun = _habit(horizon), _clear_sky(horizon) * random.uniform(0.45, 1)
        columns = [kw * habit * random.lognormal(0, 0.2, len(horizon)) for kw in MEAN_LOAD_KW.values()]
        columns += [kw * sun * random.uniform(0.9, 1, len(horizon)) for kw in PEAK_KW.values()]
        for start, *values in zip(horizon.local, *columns, strict=True):
            lines.append(",".join([start.isoformat(), *(f"{value:.3f}" for value in values)]))
    return "\n".join(lines) + "\n"


def _habit(horizon: Horizon) -> Floats:
    """Load as a share of its mean: a morning and an evening peak, later at weekends and higher in winter."""
    day = horizon.local[0]
    hour = np.array([start.hour + 0.5 for start in horizon.local])
    breakfast = 9.5 if day.weekday() >= 5 else 7.5
    peaks = 0.9 * np.exp(-(((hour - breakfast) / 1.5) ** 2)) + 1.9 * np.exp(-(((hour - 20) / 2.2) ** 2))
    winter = np.cos(2 * np.pi * (day.timetuple().tm_yday - 15) / 365)
    return np.asarray((0.6 + peaks) * (1 + 0.2 * winter))


def _clear_sky(horizon: Horizon) -> Floats:
    """Output as a share of the peak, taken to follow the sine of the sun's height in mid-hour."""
    declination = np.radians(23.45) * np.sin(2 * np.pi * (284 + horizon.local[0].timetuple().tm_yday) / 365)
    hour_angle = np.radians([15 * (start.hour + 0.5 - 12) + LONGITUDE for start in horizon.starts])
    latitude = np.radians(LATITUDE)
    sine = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(
        hour_angle
    )
    return np.asarray(0.9 * sine.clip(min=0))
