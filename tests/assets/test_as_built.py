"""Outages, cycle limits, start costs, standby and solar-only charging, each in a plan worked out by hand."""

from dataclasses import replace

import pytest
import yaml
from pytest import approx

from flexops.control.simulator import follow, unmanaged
from flexops.core.errors import InputError
from flexops.site.file import load_site
from tests.control.plants import cost_of
from tests.sites import (
    at,
    baseline_of,
    battery,
    car,
    curve_of,
    fields,
    home,
    hourly,
    problem,
    pv,
    tank,
    window,
)

BOILER = {"id": "boiler", "type": "boiler", "heat_kw": 200, "efficiency": 1}
ENGINE = {"id": "engine", "type": "chp", "power_kw": 100, "electric_efficiency": 0.5, "heat_efficiency": 0.5}
SPOT = {"buy": "price", "sell": "price"}


def out(first, last):
    return [{"from": f"2024-05-15 {first}", "until": f"2024-05-15 {last}"}]


def plant(engine, **top):
    """The engine's power costs 0.10 EUR/kWh, and the boiler alone 240 EUR a day."""
    return fields(
        home(BOILER, engine, contracted_kw=500, heat_demand_kw=100), tariff=SPOT | {"gas": 0.1}, **top
    )


def costs(day):
    """As planned, and as the physics has it under that plan."""
    schedule = baseline_of(day).schedule
    trace = follow(day, {owner: plan.setpoint_kw for owner, plan in schedule.assets.items()})
    assert trace.net_kw == approx(schedule.net_kw, abs=1e-4)
    assert cost_of(day, trace) == approx(schedule.cost_eur, abs=1e-3)
    return schedule.cost_eur


def test_standby_is_bought_like_a_load_though_the_battery_is_empty(solver):
    day = problem(fields(home(battery(standby_kw=0.1, soc_start=0), load_kw=1)), solver=solver)
    assert costs(day) == approx(24 * 1.1 * 0.2)
    assert unmanaged(day).net_kw == approx(1.1)


def test_a_tank_is_hot_when_its_weekly_band_begins(solver):
    band = {"bands": [{"start": "13:00", "end": "14:00", "days": "wed", "value": 65}], "otherwise": 45}
    site = fields(home(tank(start_c=50, comfort_c=band)), tariff={"buy": "price"})
    day = problem(site, solver=solver, price=hourly(0.2, h13=0.01))
    assert costs(day) == approx(15 * 0.2)
    assert costs(problem(site, day=at(24).date(), solver=solver, price=hourly(0.2))) == 0


@pytest.mark.parametrize("curtailable", [True, False])
def test_a_battery_that_may_not_charge_from_the_grid_stores_only_the_surplus(solver, curtailable):
    """Not the cheap night, and of 3 kW of sun only the 2 that the load leaves."""
    member = home(battery(grid_charge=False, soc_start=0), pv("sun", curtailable=curtailable), load_kw="load")
    series = {"price": hourly(0.1, h19=0.5), "sun": hourly(h12=3), "load": hourly(h12=1)}
    assert costs(problem(fields(member, tariff=SPOT), solver=solver, **series)) == approx(-2 * 0.5)


def test_capping_the_pv_opens_no_way_for_the_grid_into_such_a_battery(solver):
    member = home(battery(grid_charge=False, soc_start=0), pv("sun"))
    series = {"price": hourly(0.1, h12=-1, h19=0.5), "sun": hourly(h12=3)}
    assert costs(problem(fields(member, tariff=SPOT), solver=solver, **series)) == approx(-3 * 0.5)


def test_cycles_are_counted_at_the_cells_and_begin_again_at_midnight(solver):
    """Of 15 kWh from the cells 12 arrive: 8 at 0.50, and 4 at 0.40. Refilling costs 0.10."""
    limited = battery(max_cycles_per_day=1.5, power_kw=10, soc_start=0, discharge_efficiency=0.8)
    day = problem(
        fields(home(limited), tariff=SPOT), solver=solver, price=hourly(0.1, h6=0.4, h12=0.3, h18=0.5)
    )
    assert costs(day) == approx(1.5 - 8 * 0.5 - 4 * 0.4)
    used = {("home", "battery"): {"stored_kwh": 0, "cycles_today": 1}}
    assert costs(replace(day, start=used)) == approx(1.5 - 8 * 0.5 - 4 * 0.4)
    assert costs(replace(day, start=used, inputs=day.inputs.between(at(1), at(24)))) == approx(0.5 - 4 * 0.5)


def test_driving_is_no_cycle(solver):
    trip = {"leave": "08:00", "back": "10:00", "kwh": 16}
    v2g = car(discharge_kw=10, max_cycles_per_day=0.1, trips=[trip])
    day = problem(fields(home(v2g), tariff=SPOT), solver=solver, price=hourly(0.1, h12=0.6))
    assert costs(day) == approx(20 * 0.1 - 4 * 0.6)


def test_a_curve_offers_no_more_than_the_days_cycles(solver):
    flexibility = {"max_price": 1, "windows": [window(18, 20, "up")]}
    site = fields(home(battery(max_cycles_per_day=0.6), load_kw=6), flexibility=flexibility)
    assert curve_of(problem(site, solver=solver)).steps[-1].energy_kwh == approx(6, abs=1e-4)


@pytest.mark.parametrize(
    ("more", "eur"),
    [
        ({"min_load": 0.5}, -60),
        ({"min_load": 0.5, "start_eur": 4}, -60 + 2 * 4),
        ({"min_load": 0.5, "start_eur": 20}, -60 + 20 + 5),
        ({"min_load": 0.5, "start_eur": 20, "running_eur_per_hour": 6}, -60 + 20 + 5 + 3 * 6),
        ({"min_load": 0.5, "start_eur": 20, "min_on_minutes": 240}, -60 + 20 + 2 * 5),
        ({"min_load": 0.5, "start_eur": 56}, 0),
        ({"start_eur": 20}, -60 + 20 + 0.1),
    ],
)
def test_an_engine_idles_through_a_cheap_hour_if_a_start_costs_more(solver, more, eur):
    """Each of two hours gains 30 EUR. At half load, any other loses 5."""
    day = problem(plant(ENGINE | more), solver=solver, price=hourly(h8=0.4, h10=0.4))
    assert costs(day) == approx(240 + eur)


def test_a_curve_from_standstill_asks_the_price_of_its_start(solver):
    flexibility = {"max_price": 1, "windows": [window(18, 20, "up")]}
    site = plant(ENGINE | {"min_load": 0.5, "start_eur": 40}, flexibility=flexibility)
    (step,) = (
        step for step in curve_of(problem(site, solver=solver, price=hourly())).steps if step.energy_kwh
    )
    assert (step.energy_kwh, step.price_eur_per_kwh) == approx((200, 0.1 + 40 / 200), abs=1e-3)


def test_a_car_charges_around_its_chargers_outage(solver):
    """It touches both cheap hours but the first."""
    ev = car(soc_start=0, soc_end=0.25, outages=out("02:45", "03:01"))
    day = problem(fields(home(ev), tariff={"buy": "price"}), solver=solver, price=hourly(0.3, h1_4=0.1))
    assert costs(day) == approx(4 * 0.1 + 6 * 0.3)


def test_an_outage_ends_a_run_that_a_least_time_would_hold(solver):
    engine = ENGINE | {"min_load": 0.5, "min_on_minutes": 240, "outages": out("01:00", "02:00")}
    day = problem(plant(engine), solver=solver, price=hourly())
    running = {("home", "engine"): {"running": 1, "locked_minutes": 180}}
    assert costs(replace(day, start=running)) == approx(240 + 5)


def test_a_member_whose_only_boiler_is_out_goes_cold_and_stops_no_plan(solver):
    member = home(BOILER | {"outages": out("08:00", "10:00")}, heat_demand_kw=100)
    (short,) = baseline_of(
        problem(fields(member, tariff={"buy": 0.2, "gas": 0.1}), solver=solver)
    ).schedule.shortfalls
    assert (short.field, short.amount.sum()) == ("heat_demand_kw", approx(200, abs=1e-3))


def test_an_outage_is_on_the_sites_clock_unless_it_has_an_offset():
    outages = [{"until": "2024-05-15T02:00"}, {"from": "2024-05-15T20:00Z"}]
    day = problem(fields(home(pv(1, outages=outages)), timezone="Europe/Berlin"))
    assert baseline_of(day).schedule.net_kw == approx(hourly(h2_22=-1))


def test_a_shared_connection_may_limit_export_alone(solver):
    members = home(pv("sun"), id="a", load_kw="load"), home(pv("sun"), id="b", load_kw="load")
    site = fields(*members, connection={"export_kw": 5})
    assert costs(problem(site, solver=solver, sun=hourly(h12=4), load=hourly(h18=20))) == approx(8 - 0.25)


@pytest.mark.parametrize(
    ("site", "error"),
    [
        (fields(home(battery(outages=[{}]))), r"outages\[1\] has no time"),
        (
            fields(home(battery(outages=[{"from": "3 June"}]))),
            r"outages\[1\].from is 3 June, but it is a day",
        ),
        (fields(home(battery(outages=[{"form": "2024-06-03"}]))), r"Did you mean from\?"),
        (
            fields(home(battery(outages=[{"from": "2024-06-03", "until": "2024-06-03"}]))),
            "write the next day",
        ),
        (
            fields(
                home(battery(outages=[{"from": "2024-06-03 08:00Z", "until": "2024-06-03 09:00"}])),
                timezone="CET",
            ),
            r"outages\[1\].until is 2024-06-03 09:00, which is not after from",
        ),
        (fields(home(battery(standby_kw=50))), r"standby_kw is 50, .* Did you mean 0.05\?"),
        (fields(home(tank(start_eur=1))), "on_off is needed"),
        (fields(home(tank(comfort_c={"bands": [{"value": 80}], "otherwise": 45}))), "comfort_c is 80, above"),
        (fields(home(), connection={}), "connection limits nothing"),
    ],
)
def test_a_slip_is_named(tmp_path, site, error):
    (tmp_path / "site.yaml").write_text(yaml.safe_dump(site))
    with pytest.raises(InputError, match=rf"site.yaml line \d+: .*{error}"):
        load_site(tmp_path)
