"""When it is night at a site, and when snow may lie on its panels."""

from datetime import time
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flexops.core.time import HOUR, Horizon

_DARK_ANYWHERE = (time(23), time(3))
_TWILIGHT_DEGREES = -3
_NORTHERN_WINTER = (11, 12, 1, 2, 3)


class Location(NamedTuple):
    latitude: float | None = None
    longitude: float | None = None

    def may_snow(self, month: int) -> bool:
        return (month if (self.latitude or 0) >= 0 else (month + 5) % 12 + 1) in _NORTHERN_WINTER


@lru_cache(maxsize=8)
def night(location: Location, horizon: Horizon) -> NDArray[np.bool_]:
    if None in location:
        evening, morning = _DARK_ANYWHERE
        return np.array([at.time() >= evening or at.time() < morning for at in horizon.local])

    import pandas as pd
    from pvlib.solarposition import get_solarposition

    # An hour's margin on each side, because an hourly value is held across sunrise.
    starts = pd.DatetimeIndex(horizon.starts)
    elevations = [
        get_solarposition(starts + shift, *location)["elevation"].to_numpy()
        for shift in (-HOUR, horizon.resolution / 2, horizon.resolution + HOUR)
    ]
    return np.asarray(np.max(elevations, axis=0) < _TWILIGHT_DEGREES)
