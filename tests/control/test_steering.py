"""Devices that take no power as their command, under a plan that is written out here."""

from datetime import timedelta

import pytest

from flexops.control.plan import AssetPlan, MeterLimits, MeterPlan, QuarterPlan
from flexops.control.steered_member import InForce
from flexops.control.steering import Steering
from flexops.core.signals import Reading
from flexops.core.time import QUARTER, Horizon
from flexops.model.problem import Problem
from flexops.site.inputs import Inputs
from flexops.site.schema import Site
from tests.sites import at, battery, car, fields, home

ENTITIES = {"power": "sensor.p", "lease": "timer.t"}


def told(asset, planned_kw, meter_kw=1.0, hour=12, minute=0, contracted_kw=20, **values):
    """The home uses 1 kW, and the asset is at rest."""
    member = home(asset, load_kw=1, contracted_kw=contracted_kw, device={"power": "sensor.grid"})
    link = {"type": "home_assistant", "url": "http://127.0.0.1:1"}
    site, start = Site.model_validate(fields(member, control={"link": link})), at(hour)
    ((owner, own),) = site.assets.items()
    plan = QuarterPlan(
        start,
        [MeterPlan("home", MeterLimits.of(site.members[0]), [AssetPlan(owner, own, planned_kw)], meter_kw)],
    )
    problem = Problem(site, Inputs(Horizon(start, start + QUARTER, 15, site.zone), {}))
    now = start + timedelta(minutes=minute)
    readings = {("home", None): Reading(now, {"power_kw": 1}), owner: Reading(now, {"power_kw": 0, **values})}
    _, status = Steering(site).cycle(now, readings, InForce(plan, start, problem, {}), 0, is_written=False)
    return str(status.command)


@pytest.mark.parametrize(
    ("planned_kw", "contracted_kw", "mode"),
    [
        (3, 20, "charge"),
        (0, 20, "hold"),
        (-1, 20, "own control"),
        (-4, 20, "discharge"),
        (3, 5, "own control"),
    ],
)
def test_a_battery_with_modes_alone_is_forced_only_to_trade_with_the_grid(planned_kw, contracted_kw, mode):
    inverter = battery(device=ENTITIES | {"soc": "sensor.soc", "mode": "select.mode"})
    assert told(inverter, planned_kw, 1 + planned_kw, contracted_kw=contracted_kw, soc=0.5) == mode


@pytest.mark.parametrize(
    ("planned_kw", "contracted_kw", "command"),
    [
        (11, 20, "charge, 11.04 kW, 16 A, on"),
        (5, 20, "charge, 4.83 kW, 7 A, on"),
        (1, 20, "charge, 4.14 kW, 6 A, on"),
        (1, 5, "hold, off"),
        (0, 20, "hold, off"),
    ],
)
def test_a_charger_gets_whole_amperes_and_never_less_than_its_least(planned_kw, contracted_kw, command):
    charger = car(charge_kw=11, device=ENTITIES | {"current": "number.a", "switch": "switch.s"})
    assert told(charger, planned_kw, contracted_kw=contracted_kw) == command


@pytest.mark.parametrize(
    ("hour", "minute", "command"),
    [(21, 5, "hold, off"), (21, 11, "charge, 3.00 kW, on"), (12, 0, "own control")],
)
def test_an_appliance_is_held_off_only_until_its_start(hour, minute, command):
    """A mean of 1 kW is the quarter-hour's last five minutes."""
    dishes = {"id": "dishes", "type": "appliance", "power_kw": 3, "run_minutes": 60}
    dishes |= {"earliest": "20:00", "latest": "07:00", "device": ENTITIES | {"switch": "switch.s"}}
    assert told(dishes, float(hour == 21), hour=hour, minute=minute) == command
