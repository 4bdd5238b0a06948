"""What each asset did: its power in each quarter-hour, and the day's cycles and starts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from flexops.assets.asset import CYCLES, RUNNING, HeatRole
from flexops.control.usage import Usage, direction_of
from flexops.model.problem import Owner
from flexops.pipeline.modelling import ModelledDay
from flexops.pipeline.run import Run
from flexops.pipeline.settlement.versions import Version

TOTALS = (pl.col("cycles").filter(type="battery").mean(), pl.col("starts").sum())
"""The columns of `results`."""


def actual_frame(real: ModelledDay) -> pl.DataFrame:
    parts: list[tuple[NDArray[Any], ...]] = []
    for stretch in real.stretches:
        starts, origin = np.unique(stretch.rows["start"].to_numpy()), stretch.rows["origin"][0]
        for (member, name), asset in sorted(stretch.assets.items()):
            stored_kwh = np.nan if asset.stored_kwh is None else asset.stored_kwh
            origins = (
                origin if asset.is_measured is None else np.where(asset.is_measured, "measured", "estimated")
            )
            parts.append(np.broadcast_arrays(starts, member, str(name), asset.power_kw, origins, stored_kwh))
    if not parts:
        return pl.DataFrame()
    names = "start", "member", "asset", "actual_kw", "actual_origin", "actual_stored_kwh"
    columns = dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True))
    return pl.DataFrame(columns).with_columns(pl.col("start").dt.replace_time_zone("UTC"))


def usage_frame(run: Run, versions: Sequence[Version], real: ModelledDay) -> pl.DataFrame:
    assets = {owner: asset for one in versions for owner, asset in one.run.site.assets.items()}
    before, rows = _directions_before(run), []
    usages: dict[Owner, Usage] = {}
    for owner, trace in (one for stretch in real.stretches for one in stretch.assets.items()):
        usages[owner] = usages[owner].then(trace.usage) if owner in usages else trace.usage
    for owner, usage in sorted(usages.items()):
        asset, opening = assets[owner], real.states.opening.get(owner, {})
        if asset.is_solar or asset.heat_role is HeatRole.STORE:
            continue
        direction = usage.first * (opening[RUNNING] > 0.5) if RUNNING in opening else before.get(owner, 0)
        rows.append(
            {"member": owner[0], "asset": owner[1], "type": asset.type}
            | {"cycles": usage.cycles if asset.holds_electricity else None, "starts": usage.starts(direction)}
            | {"running_hours": usage.running_hours}
            | {"is_published": bool(asset.least_running_share) or CYCLES in asset.start_state()}
        )
    return pl.DataFrame(rows, infer_schema_length=None)


def _directions_before(run: Run) -> dict[Owner, int]:
    """As last planned for the quarter-hour before the day."""
    record = run.record()
    if not (last := record.reschedule_before(record.quarters.start)):
        return {}
    rows = run.rows_of(last, "dispatch").filter(start=record.quarters.start - record.quarters.resolution)
    return {
        (m, asset): direction_of(kw or 0) for m, asset, kw in rows["member", "asset", "setpoint_kw"].rows()
    }
