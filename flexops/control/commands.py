"""A set-point as a command that a device understands: a mode, kW, amperes, or on and off."""

from math import floor, inf

from flexops.assets.physics import clamp
from flexops.control.following import LET_GO, Told
from flexops.core.signals import Command, CommandMode, Range
from flexops.site.wiring import Connected

_NO_POWER_KW = 0.005
_NAMEPLATE_AMPERES = 0.2
"""A charger of 16 A is sold as 11 kW, and one of 20 A as 4.6, though neither is exact."""


def accepted_kw(one: Connected, accepts: Range) -> Range:
    per_ampere = one.kw_per_ampere
    if per_ampere is None:
        return accepts
    return Range(0.0 if one.by_entities else -inf, accepts.most * per_ampere)


def at_power(one: Connected, setpoint_kw: float | None) -> Told:
    """With no set-point, it is let go."""
    if setpoint_kw is None:
        return LET_GO
    assert one.asset
    kw = round(setpoint_kw, 2) + 0.0
    command = Command(
        _mode(kw), kw, on=bool(kw) if one.is_relay or one.is_charger or one.device.switch else None
    )
    power_kw = one.asset.power_at(kw)
    return Told(
        command, kw, power_kw, 0.0 if one.asset.can_be_capped else power_kw, one.is_charger and kw > 0
    )


def at_current(one: Connected, accepts: Range, wanted_kw: float, must_run: bool, spare_kw: float) -> Told:
    """In whole amperes. Below its least current it pauses, or runs at that if the car would else go short."""
    per_ampere = one.kw_per_ampere
    assert per_ampere
    least = max(one.device.min_amperes, accepts.least)
    amperes = float(min(floor(wanted_kw / per_ampere + _NAMEPLATE_AMPERES), accepts.most))
    if amperes < least:
        is_wanted = must_run or wanted_kw >= least * per_ampere / 2
        amperes = least if is_wanted and least * per_ampere <= spare_kw else 0.0
    kw = round(amperes * per_ampere, 2)
    return Told(Command(_mode(kw), kw, amperes, amperes > 0), kw, kw, kw, is_ceiling=True)


def switched(on: bool, rating_kw: float) -> Told:
    """For an appliance, whose power changes through its programme."""
    return Told(Command(_mode(on), rating_kw * on, on=on))


def by_mode(planned_kw: float, meter_kw: float, reach: Range, spare_kw: Range, least_kw: float) -> Told:
    """For a device that takes no power. It is forced only where the plan trades with the grid for it."""
    kw = clamp(planned_kw, reach.least, reach.most)
    if abs(kw) < least_kw:
        return Told(Command(CommandMode.HOLD), 0.0, 0.0, 0.0)
    full_kw = reach.most if kw > 0 else reach.least
    if kw * meter_kw <= 0 or abs(meter_kw) < least_kw or not spare_kw.least <= full_kw <= spare_kw.most:
        return LET_GO
    return Told(Command(_mode(kw)), None, *((0.0, inf) if kw > 0 else (-inf, 0.0)))


def _mode(kw: float) -> CommandMode:
    if abs(kw) < _NO_POWER_KW:
        return CommandMode.HOLD
    return CommandMode.CHARGE if kw > 0 else CommandMode.DISCHARGE
