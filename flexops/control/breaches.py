"""Where the meters passed a connection's limit or a grid service's."""

from collections.abc import Iterator, Mapping

import numpy as np

from flexops.core.flag import Flag
from flexops.core.time import Floats, Horizon
from flexops.site.schema import Site

_NOTICEABLE_KW = 0.01


def breaches(site: Site, horizon: Horizon, net_kw: Mapping[str, Floats]) -> Iterator[Flag]:
    """By each member's mean power in each period."""

    def flag(whose: str, field: str, excess_kw: Floats) -> Iterator[Flag]:
        if (over := excess_kw > _NOTICEABLE_KW).any():
            yield Flag(
                "breach",
                f"{whose}: {field} was missed at the meter for {over.sum() * horizon.step_minutes} minutes, "
                f"by up to {excess_kw.max():.2f} kW at {horizon.label(int(excess_kw.argmax()))}.",
                energy_kwh=float(excess_kw[over].sum() * horizon.hours),
                subject=f"{whose}: {field}",
                start=horizon.start,
                until=horizon.end,
            )

    for member in site.members:
        if member.id in net_kw:
            yield from flag(member.id, "contracted_kw", np.abs(net_kw[member.id]) - member.contracted_kw)
            if member.export_kw is not None:
                yield from flag(member.id, "export_kw", -net_kw[member.id] - member.export_kw)
    total_kw = np.sum(list(net_kw.values()), axis=0)
    if connection := site.connection:
        yield from flag("connection", "import_kw", total_kw - connection.import_kw)
        yield from flag("connection", "export_kw", -total_kw - connection.most_export_kw)
    for service in site.services:
        excess_kw = np.where(service.periods(horizon.periods), total_kw - service.ceiling_kw, 0)
        yield from flag(service.id, service.field, excess_kw)
