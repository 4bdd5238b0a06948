"""Whether the site has left its plan so far that it should be planned again before the hour."""

from collections.abc import Sequence

from flexops.assets.asset import STORED
from flexops.assets.ev import PLUGGED
from flexops.control.steered_member import ActiveQuarter
from flexops.core.signals import Condition, DeviceStatus

_CHANGED_SHARE = 0.05
"""Of the assets that take commands. In a large fleet, one car or one fault can wait for the hour."""
_STORED_SHARE = 0.1


def drift(active: ActiveQuarter, statuses: Sequence[DeviceStatus]) -> str | None:
    """In a few words, if so."""
    steerable, start = [one for one in statuses if one.command], active.problem.start
    if not steerable:
        return None
    lost = [one for one in steerable if not one.is_biddable and one.owner not in active.unreliable]
    moved = [
        one
        for one in steerable
        if PLUGGED in one.measured and one.measured[PLUGGED] != start.get(one.owner, {}).get(PLUGGED)
    ]
    if len(lost) + len(moved) >= _CHANGED_SHARE * len(steerable):
        return f"{lost[0].name} cannot be steered" if lost else f"{moved[0].name} has come or gone"

    assets, off_kwh, usable_kwh = active.problem.site.assets, 0.0, 0.0
    for one in steerable:
        expected, asset = active.stored_kwh.get(one.owner), assets[one.owner]
        if one.condition is Condition.STEERED and expected and STORED in one.measured and asset.usable_kwh:
            off_kwh += max(min(expected) - one.measured[STORED], one.measured[STORED] - max(expected), 0)
            usable_kwh += asset.usable_kwh
    return f"storage is {off_kwh:.1f} kWh off its plan" if off_kwh > _STORED_SHARE * usable_kwh else None
