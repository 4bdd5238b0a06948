"""Telling a gauge of stored energy that is stuck from one whose asset rests."""

from typing import NamedTuple

from flexops.assets.asset import STORED, Asset

_PARTED = 0.05
"""As a share of the gauge's range."""


class Gauge(NamedTuple):
    reading_kwh: float
    """The latest."""
    predicted_kwh: float
    """That reading, and all that the set-points should have added since it first showed."""
    frozen: bool = False


def watched(asset: Asset, last: Gauge | None, reading_kwh: float | None, change_kwh: float) -> Gauge | None:
    """One run later, after a predicted change. A frozen gauge is believed again once it moves."""
    if last is None or reading_kwh not in (None, last.reading_kwh):
        return None if reading_kwh is None else Gauge(reading_kwh, reading_kwh)
    sensor = next((sensor for sensor in asset.sensors() if sensor.variable == STORED), None)
    if sensor is None:
        return None
    least, most = sensor.scale * sensor.least, sensor.scale * sensor.most
    predicted = min(max(last.predicted_kwh + change_kwh, least), most)
    has_parted = reading_kwh is not None and abs(predicted - reading_kwh) > _PARTED * (most - least)
    return Gauge(last.reading_kwh, predicted, last.frozen or has_parted)
