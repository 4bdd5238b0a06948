"""Models whose periods are not equally long."""

from dataclasses import replace
from datetime import date
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from flexops.core.time import Horizon
from flexops.site.inputs import Inputs
from tests.sites import at, baseline_of, battery, car, fields, home, hourly, problem

EDGES = [0, 1, 2, 4, 6, 12, 18, 24]


def aggregated(day, edges=EDGES):
    return replace(day, inputs=day.inputs.aggregated(edges))


def test_values_are_means_over_the_longer_periods():
    day = aggregated(problem(fields(home(load_kw="load")), load=np.arange(24.0)))
    assert day.periods.hours.tolist() == [1, 1, 2, 2, 6, 6, 6]
    assert day.inputs.values(day.members[0].load_kw).tolist() == [0, 1, 2.5, 4.5, 8.5, 14.5, 20.5]
    assert day.periods.share(at(3), at(9)).tolist() == [0, 0, 0.5, 1, 0.5, 0, 0]


@pytest.mark.parametrize("edges", [[1, 24], [0, 23], [0, 5, 5, 24]])
def test_edges_must_rise_across_the_whole_horizon(edges):
    with pytest.raises(ValueError, match="must rise from 0 to 24"):
        aggregated(problem(fields(home())), edges)


def test_a_day_of_25_hours_ends_once():
    day = Horizon.of_day(date(2025, 10, 26), ZoneInfo("Europe/Berlin"), 60)
    assert np.flatnonzero(day.periods.ends_day).tolist() == [24]


def test_a_battery_earns_the_same_where_prices_hold_over_each_period():
    site = fields(home(battery(soc_start=0), load_kw=1), tariff={"buy": "price", "sell": 0})
    schedule = baseline_of(aggregated(problem(site, price=hourly(0.3, h2_4=0.1)))).schedule
    # 10 kWh stored and 2 used at 0.1; the other 12 of the day's 24 at 0.3.
    assert schedule.cost_eur == pytest.approx(12 * 0.1 + 12 * 0.3)


def test_a_grid_service_binds_every_period_that_it_touches_and_gives_way_if_it_must():
    service = {"id": "cap", "start": "07:00", "end": "08:00", "max_import_kw": 0}
    site = fields(home(battery(capacity_kwh=3), load_kw=1), services=[service])
    schedule = baseline_of(aggregated(problem(site))).schedule
    assert schedule.net_kw[4] == pytest.approx(0.5, abs=1e-4)


def test_an_appliance_runs_its_minutes():
    dishes = {"type": "appliance", "power_kw": 2, "run_minutes": 90, "earliest": "01:00", "latest": "04:00"}
    day = aggregated(problem(fields(home({"id": "dishes"} | dishes))))
    assert baseline_of(day).schedule.net_kw @ day.periods.hours == pytest.approx(3)


@pytest.mark.parametrize(("stated", "midnight_kwh"), [({"soc_end": 0.5}, 20), ({}, 8)])
def test_only_a_stated_soc_end_holds_at_a_midnight_inside_the_horizon(stated, midnight_kwh):
    cheap_nights = {"bands": [{"start": "00:00", "end": "06:00", "value": 0.1}], "otherwise": 0.3}
    day = problem(fields(home(car(**stated)), tariff={"buy": cheap_nights}))
    inputs = Inputs(replace(day.horizon, start=at(12), end=at(36)), {}).aggregated([0, 1, 6, 12, 18, 24])
    ahead = replace(day, inputs=inputs, start={("home", "car"): {"stored_kwh": 8}})
    stored = baseline_of(ahead).schedule.assets["home", "car"].stored_kwh
    assert (stored[2], stored[-1]) == pytest.approx((midnight_kwh, 20))
