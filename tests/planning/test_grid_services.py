from datetime import date, timedelta

import numpy as np
import pytest

from flexops.control.simulator import follow
from flexops.core.errors import InputError
from flexops.core.time import Horizon
from flexops.model.problem import Problem
from flexops.planning.budget import Budget
from flexops.planning.commitments import Commitments
from flexops.planning.day_ahead.window import CurveSales
from flexops.planning.real_time.reschedule import reschedule
from flexops.planning.reserve.firm import plan_firm
from flexops.planning.tables import baseline_tables
from flexops.planning.uncertainty import Uncertainty
from flexops.site.file import parse_site
from flexops.site.inputs import Inputs
from tests.planning.real_time.test_reschedule import order
from tests.sites import (
    DAY,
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
    reserve,
    window,
)

pytestmark = pytest.mark.slow

WORN = battery(wear_eur_per_kwh=0.1)


def service(start, end, id="peak", **asked):
    return {"id": id, "start": f"{start}:00", "end": f"{end}:00"} | (asked or {"max_import_kw": 0})


def contracted(*services, assets=(WORN,), solver="highs", day=DAY, **top):
    """A home with a load of 3 kW on a flat tariff, whose battery rests unless it must work."""
    return problem(fields(home(*assets, load_kw=3), services=services, **top), day, solver)


def reported(made):
    baseline = baseline_of(made)
    return baseline.schedule, baseline_tables(baseline, made)["services"].to_dicts()


@pytest.mark.parametrize("step_minutes", [30, 60])
def test_each_service_holds_and_costs_its_own_wear_and_lost_sales(solver, step_minutes):
    services = service(8, 10), service(18, 19, "feed", min_export_kw=2)
    schedule, (feed, peak) = reported(contracted(*services, solver=solver, step_minutes=step_minutes))
    net_kw = schedule.net_kw[:: 60 // step_minutes]
    assert net_kw[[8, 9, 18]] == pytest.approx([0, 0, -2], abs=1e-6)
    assert peak["met"] and feed["met"]
    assert peak["extra_cost_eur"] == pytest.approx(6 * 0.1)
    assert feed["extra_cost_eur"] == pytest.approx(5 * 0.1 + 2 * (0.2 - 0.05))


def test_a_service_that_cannot_be_met_is_held_as_near_as_it_can_be_throughout(solver):
    schedule, (row,) = reported(contracted(service(8, 13), solver=solver))
    assert schedule.net_kw[8:13] == pytest.approx(3 - 10 / 5, abs=1e-4)
    assert (row["met"], row["possible_kw"], row["missed_kwh"]) == pytest.approx((False, 1, 5), abs=1e-4)


def test_a_service_gives_way_before_a_members_target():
    schedule, (row,) = reported(contracted(service(22, 24, min_export_kw=1), assets=[battery(soc_end=0.8)]))
    assert row["possible_kw"] == pytest.approx(-3 + 2 / 2, abs=1e-4)
    assert [shortfall.field for shortfall in schedule.shortfalls] == ["min_export_kw"]


def test_an_overnight_service_binds_on_the_morning_after_its_day_and_on_no_other():
    friday_night = service(23, 1) | {"days": "friday"}
    saturday, sunday = (contracted(friday_night, day=date(2024, 5, day)) for day in (18, 19))
    assert np.flatnonzero(baseline_of(saturday).schedule.net_kw < 1e-6).tolist() == [0]
    assert reported(sunday)[1] == []


def test_a_curve_offers_only_the_headroom_below_a_cap(solver):
    offered = {"windows": [window(12, 13, "down")]}
    made = contracted(service(12, 13, max_import_kw=4), solver=solver, flexibility=offered)
    baseline = baseline_of(made)
    assert curve_of(made, baseline=baseline).steps[-1].energy_kwh == pytest.approx(4 - 3, abs=1e-5)


def firm(made):
    return plan_firm(made, baseline_of(made).schedule, CurveSales({}, []), Uncertainty(), Budget(60)).kw


def test_downward_reserve_stops_at_a_cap_even_where_more_pv_could_be_curtailed(solver):
    members = home(WORN | {"capacity_kwh": 40}, load_kw=3), home(pv(2), id="roof")
    site = fields(*members, services=[service(12, 13, max_import_kw=2)], reserve=reserve(min_kw=0))
    assert firm(problem(site, solver=solver))["down"][11:13].tolist() == [5 + 2, 2 - 1]


def test_no_upward_call_takes_what_the_next_hours_service_needs():
    """Three hours at 3 kW take 9 of the 10 kWh, and the baseline charges evenly before them."""
    made = contracted(service(12, 15), reserve=reserve(min_kw=0))
    charging_kw = baseline_of(made).schedule.net_kw[11] - 3
    assert firm(made)["up"][11] <= charging_kw + 1 + 1e-6


def test_the_hourly_plan_prepares_across_midnight_and_puts_a_service_before_a_call(solver):
    site = contracted(service(0, 3), solver=solver, assets=[WORN | {"soc_start": 0}]).site
    horizon = Horizon(at(22), at(22) + timedelta(hours=8), 15, site.zone)
    called = Commitments(horizon, np.full(32, 3.0), [order("down", 24, 25, 1)])
    plan = reschedule(Problem(site, Inputs(horizon, {})), called, Budget(60))
    assert plan.schedule.net_kw[8:20] == pytest.approx(0, abs=1e-6)
    assert plan.shortfall_kw[8:12] == pytest.approx(3 + 1)


def test_the_hourly_plan_empties_a_store_for_a_service_that_it_cannot_meet():
    site = contracted(service(0, 2)).site
    horizon = Horizon(at(0), at(2), 15, site.zone)
    nothing = Commitments(horizon, np.full(8, np.nan))
    plan = reschedule(Problem(site, Inputs(horizon, {})), nothing, Budget(60))
    assert plan.schedule.net_kw == pytest.approx(3 - 5 / 2, abs=1e-4)


def test_hardware_knows_of_no_service():
    assert follow(contracted(service(8, 10)), {}).net_kw == pytest.approx(3)


def test_v2g_lowers_the_cost_and_neither_ageing_nor_a_service_does(solver):
    def cost(*services, **more):
        site = fields(home(car(**more), load_kw=3), tariff={"buy": "price"}, services=services)
        return baseline_of(problem(site, solver=solver, price=hourly(0.1, h8_12=0.2))).solve.cost_eur

    ageing = {
        "cycle_ageing": [{"depth": 0.1, "eur_per_kwh": 0.02}],
        "calendar_ageing": [{"soc": 0.2, "eur_per_kwh_h": 0.001}],
    }
    v2g = cost(discharge_kw=4)
    assert v2g == pytest.approx(cost() - 4 * 3 * (0.2 - 0.1))
    assert cost(discharge_kw=4, **ageing) > v2g + 0.01
    assert cost(service(8, 10), discharge_kw=4) == pytest.approx(v2g)
    assert cost(service(8, 10, min_export_kw=1), discharge_kw=4) == pytest.approx(v2g + 2 * 0.1)


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("services: [{id: a, start: 8:00, end: 9:00}]", "Give max_import_kw or min_export_kw"),
        ("services: [{id: a, start: 8:00, end: 9:00, max_import_kw: 0, min_export_kw: 1}]", "Keep one"),
        ("services: [{id: a, start: 8:10, end: 9:00, max_import_kw: 0}]", "inside a period"),
        ("scenarios: [{id: a, pv: 0.9}]", "lacks the forecast"),
        ("scenarios: [{id: a}, {id: b}]", "a second time"),
        ("scenarios: [{id: a}, {id: b, pv: 90}]", r"Did you mean 0\.9\?"),
        ("co2: {grid_kg_per_kwh: 205}", r"Did you mean 0\.205\?"),
        ("co2: {grid_kg_per_kwh: 0.2, gas_kg_per_kwh: 202}", r"Did you mean 0\.202\?"),
    ],
)
def test_a_slip_is_named_with_its_line_and_mend(section, message):
    site = "name: s\ntimezone: UTC\ntariff: {buy: 0.2}\nmembers: [{id: m, contracted_kw: 5}]\n"
    with pytest.raises(InputError, match=f"line 5.*{message}"):
        parse_site(site + section)
