"""Limits that assets share behind a meter, and the connection that all members share."""

from collections.abc import Sequence

import numpy as np

from flexops.assets.asset import Asset, Firmness, Limit, Operation, Terms
from flexops.model.block import Block
from flexops.model.expressions import total
from flexops.model.problem import Owner
from flexops.site.members import Member

CONNECTION: Owner = "", "connection"
SHARED_IMPORT, SHARED_EXPORT = (
    Limit(field, "kW", Firmness.CONNECTION) for field in ("import_kw", "export_kw")
)
_INVERTER = Limit("inverters.power_kw", "kW", Firmness.CONNECTION)


def keep_wiring(m: Block, member: Member, operations: Sequence[tuple[Asset, Operation]]) -> list[Terms]:
    """Give what each inverter clips off PV that cannot be told to give less."""
    periods, clipped = len(m.periods), []
    for number, group in enumerate(member.power_groups):
        own = [(asset, operation) for asset, operation in operations if asset.id in group.assets]
        power = total((operation.power_kw for _, operation in own), periods)
        if group.with_load:
            sun = (
                op.unattended_kw for a, op in operations if a.can_generate and op.unattended_kw is not None
            )
            m.at_most(f"own_use_{number}", -power, sum(sun, m.values(member.load_kw)).clip(0))
            continue
        free = (op.unattended_kw for a, op in own if op.unattended_kw is not None and not a.can_be_capped)
        excess_kw = (group.least_kw - sum(free, np.zeros(periods))).clip(0)
        clipped.append(m.variables(f"clipped_{number}_kw", 0, excess_kw))
        through = m.variables(f"inverter_{number}_kw", -np.inf, np.inf)
        m.equal(f"inverter_{number}", through, power + clipped[-1])
        m.keep_above(_INVERTER, through, group.least_kw)
        m.keep_below(_INVERTER, through, group.most_kw)
    return clipped


def keep_connection(m: Block, net_kw: Terms) -> None:
    """`net_kw` must be plain variables."""
    if connection := m.problem.site.connection:
        own = m.child(CONNECTION)
        own.keep_below(SHARED_IMPORT, net_kw, connection.import_kw)
        own.keep_above(SHARED_EXPORT, net_kw, -connection.most_export_kw)
