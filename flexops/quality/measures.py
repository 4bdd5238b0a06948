"""The long frame that the suites check: a row for each field and period, and a column for each measure.

A measure is null where it does not apply, such as by day, and Great Expectations passes over nulls.
"""

from datetime import time

import numpy as np
import polars as pl
from numpy.typing import NDArray

from flexops.core.fields import Role, Series
from flexops.core.time import HOUR, Horizon
from flexops.site.inputs import Inputs
from flexops.site.schema import Site, Use

_DARK_ANYWHERE = (time(23), time(3))
_TWILIGHT_DEGREES = -3
_SMALLEST_PV_KW = 1


def checked_uses(site: Site) -> list[Use]:
    """The site's quantities, and the assets' ratings, which slip into watts just as easily."""
    ratings = (
        Use(kw, Role.RATING, field, member, asset)
        for member in site.members
        for asset in member.assets
        for field, kw in asset.ratings_kw().items()
    )
    return [*site.uses(), *ratings]


def measures(site: Site, horizon: Horizon, uses: list[Use], aligned: pl.DataFrame) -> pl.DataFrame:
    """Rows name their field by `use`, an index into `uses`. `aligned` is the `inputs` table."""
    inputs = as_inputs(aligned, horizon)
    fields = pl.DataFrame(
        [
            (
                i,
                use.role.value,
                use.quantity.series if isinstance(use.quantity, Series) else None,
                use.member.contracted_kw if use.member else None,
                use.peak_kw,
            )
            for i, use in enumerate(uses)
        ],
        schema={"use": int, "role": str, "series": str, "contracted_kw": float, "peak_kw": float},
        orient="row",
    )
    periods = pl.DataFrame({"start": horizon.starts, "night": _night(site, horizon)}).with_row_index("period")
    values = pl.Series(
        "value", np.concatenate([inputs.values(use.quantity) for use in uses]), nan_to_null=True
    )
    frame = (
        fields.join(periods, how="cross", maintain_order="left_right")
        .with_columns(values)
        .join(aligned.rename({"value": "raw"}), on=["series", "start"], how="left", maintain_order="left")
    )
    value = pl.col("value")
    # The floor keeps an inverter's few watts of offset small on a day without sun.
    of_day_peak = value / value.abs().max().over("use").clip(_SMALLEST_PV_KW)
    # A constant is typed on purpose: it says nothing about day and night.
    night = pl.col("night") & (pl.col("series").is_not_null() | (value.n_unique().over("use") > 1))
    return frame.with_columns(
        times_contracted=value.abs() / pl.col("contracted_kw"),
        times_peak=value / pl.col("peak_kw"),
        share_of_day_peak=of_day_peak,
        night_value=pl.when(night).then(value),
        night_share_of_day_peak=pl.when(night).then(of_day_peak),
        day_median=value.abs().median().over("use"),
        # Before `scale` and `add`, so that a margin cannot hide prices that are not out yet.
        day_largest_raw=pl.col("raw").abs().max().over("use"),
    )


def as_inputs(aligned: pl.DataFrame, horizon: Horizon) -> Inputs:
    """The `inputs` table as arrays, with NaN in its gaps."""
    ordered = aligned.sort("series", "start")
    values = ordered["value"].to_numpy().reshape(-1, len(horizon))
    return Inputs(horizon, dict(zip(ordered["series"].unique(maintain_order=True), values, strict=True)))


def _night(site: Site, horizon: Horizon) -> NDArray[np.bool_]:
    if site.latitude is None or site.longitude is None:
        evening, morning = _DARK_ANYWHERE
        return np.array([at.time() >= evening or at.time() < morning for at in horizon.local])

    import pandas as pd
    from pvlib.solarposition import get_solarposition

    # An hour's margin on each side, because an hourly value is held across sunrise.
    starts = pd.DatetimeIndex(horizon.starts)
    elevations = [
        get_solarposition(starts + shift, site.latitude, site.longitude)["elevation"].to_numpy()
        for shift in (-HOUR, horizon.resolution / 2, horizon.resolution + HOUR)
    ]
    return np.asarray(np.max(elevations, axis=0) < _TWILIGHT_DEGREES)
