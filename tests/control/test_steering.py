"""Devices that take no power as their command, under a plan that is written out here."""

from datetime import timedelta

import pytest

from flexops.control.plan import AssetPlan, HeadroomStep, MeterLimits, MeterPlan, QuarterPlan
from flexops.control.steered_member import ActiveQuarter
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
    _, status = Steering(site).cycle(
        now, readings, ActiveQuarter(plan, start, problem, {}), 0, is_written=False
    )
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


def test_a_device_that_is_out_of_service_is_let_go_until_it_is_back():
    outages = [{"from": "2024-05-15 12:10", "until": "2024-05-15 13:00"}]
    inverter = battery(outages=outages, device=ENTITIES | {"soc": "sensor.soc", "setpoint": "number.w"})
    assert [told(inverter, 3, hour=hour, soc=0.5) for hour in (12, 13)] == ["own control", "charge, 3.00 kW"]


def home_with_charger(name):
    kinds = {"power": "sensor", "lease": "timer", "current": "number", "switch": "switch"}
    charger = car(charge_kw=11, device={signal: f"{kind}.{name}_car" for signal, kind in kinds.items()})
    return home(charger, id=name, load_kw=1, device={"power": f"sensor.{name}"})


class Street:
    """Homes that each use 1 kW and have a charger, which does at once as it is told."""

    def __init__(self, *names, **top):
        link = {"type": "home_assistant", "url": "http://127.0.0.1:1"}
        self.site = Site.model_validate(fields(*map(home_with_charger, names), control={"link": link}, **top))
        self.steering, self.cars_kw = Steering(self.site), dict.fromkeys(names, 0.0)

    def play(self, start, planned_kw, load_kw=1, values=(), **peak):
        """Give the street's power in each minute of a quarter-hour."""
        site, powers = self.site, []
        headroom = {"up": [HeadroomStep(planned_kw, 0, planned_kw, 0.2, False, False)]} if planned_kw else {}
        meters = [
            MeterPlan(
                m.id,
                MeterLimits.of(m),
                [AssetPlan((m.id, "car"), m.assets[0], planned_kw, headroom)],
                1 + planned_kw,
                **peak,
            )
            for m in site.members
        ]
        problem = Problem(site, Inputs(Horizon(start, start + QUARTER, 15, site.zone), {}))
        active = ActiveQuarter(QuarterPlan(start, meters, connection=site.connection), at(12), problem, {})
        for now in (start + timedelta(minutes=minute) for minute in range(15)):
            readings = {}
            for name, kw in self.cars_kw.items():
                readings[name, None] = Reading(now, {"power_kw": load_kw + kw + now.minute % 2 / 1000})
                readings[name, "car"] = Reading(now, {"power_kw": kw, **dict(values)})
            for status in self.steering.cycle(now, readings, active, 0, is_written=True):
                if status.command:
                    self.cars_kw[status.owner[0]] = status.command.power_kw
            powers.append(sum(load_kw + kw for kw in self.cars_kw.values()))
        return powers


def test_chargers_round_up_to_their_least_current_only_as_far_as_a_shared_connection_allows():
    """Each is planned at 2 kW, and cannot run below 4.14."""
    assert Street("a", "b", connection={"import_kw": 7}).play(at(12), 2) == pytest.approx([6.14] * 15)


def test_owners_who_charge_now_share_the_connection():
    street = Street("a", "b", connection={"import_kw": 18})
    assert street.play(at(12), 0, values={"charge_now": 1}) == pytest.approx([2 + 11.04 + 4.83] * 15)


def test_a_charger_waits_until_its_least_current_fits_under_the_peak():
    powers = Street("a").play(at(12), 1.5, peak_kw=2.5)
    assert powers == pytest.approx([1] * 10 + [5.14] * 5)


def test_a_controller_makes_up_for_an_earlier_quarter_of_the_peaks_half_hour():
    """A mean of 8 kW leaves 4 for the second quarter-hour, if the first took 12."""
    street = Street("a")
    street.play(at(12), 0, load_kw=12, peak_kw=8)
    assert 3 < sum(street.play(at(12.25), 7, peak_kw=8, shares_peak=True)) / 15 <= 4.1
