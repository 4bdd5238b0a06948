"""The day's cycles and starts, by asset and in all."""

from collections.abc import Sequence

import polars as pl

from flexops.assets.asset import CYCLES, RUNNING, HeatRole
from flexops.control.usage import direction_of
from flexops.model.problem import Owner
from flexops.pipeline.modelling import ModelledDay
from flexops.pipeline.run import Run
from flexops.pipeline.settlement.versions import Version

TOTALS = (pl.col("cycles").filter(type="battery").mean(), pl.col("starts").sum())
"""The columns of `results`."""


def usage_frame(run: Run, versions: Sequence[Version], real: ModelledDay) -> pl.DataFrame:
    assets = {owner: asset for one in versions for owner, asset in one.run.site.assets.items()}
    before, rows = _directions_before(run), []
    for owner, usage in sorted(real.usage.items()):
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
