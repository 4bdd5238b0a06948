"""A car needs 24 kWh. Two hours cost 0.10 and the others 0.30, so each kW of peak saves 0.40 EUR."""

from dataclasses import replace
from datetime import timedelta

import pytest
from pytest import approx

from flexops.site.peaks import PeaksSoFar
from flexops.site.tariff import Peak
from tests.sites import DAY, at, baseline_of, car, curve_of, fields, home, hourly, problem, window


def day_with(solver, so_far=(), day=DAY, **peak):
    ev = car(charge_kw=12, soc_start=0, soc_end=0.6)
    site = fields(home(ev), tariff={"buy": "buy", "peak": {"price_per_kw": 4} | peak})
    made = problem(
        site | {"flexibility": {"max_price": 9, "windows": [window(12, 13, "down")]}},
        day,
        solver,
        buy=hourly(0.3, h2_4=0.1),
    )
    return replace(
        made, peaks={"home": PeaksSoFar({day - timedelta(ago): kw for ago, kw in dict(so_far).items()})}
    )


@pytest.mark.parametrize(
    ("peak", "so_far", "peak_kw", "charge_eur"),
    [
        ({}, {}, 1, 4),
        ({"price_per_kw": 0.3}, {}, 12, 3.6),
        ({"floor_kw": 2.5}, {}, 2.5, 0),
        ({}, {3: 5}, 5, 0),
        ({"count": 3}, {1: 9, 2: 6, 3: 4, 4: 2}, 4, 0),
        ({"expected_kw": 7}, {3: 5}, 7, 0),
        ({}, {20: 10}, 8, 0),
        ({"hours": {"start": "07:00", "end": "19:00"}}, {}, 12, 0),
    ],
)
def test_a_plan_takes_the_peak_that_is_free_and_buys_more_only_if_it_pays(
    solver, peak, so_far, peak_kw, charge_eur
):
    baseline = baseline_of(day_with(solver, so_far, **peak))
    assert baseline.schedule.net_kw.max() == approx(peak_kw)
    assert (
        baseline.solve.cost_eur
        == approx(baseline.schedule.cost_eur)
        == approx(7.2 - 0.4 * peak_kw + charge_eur)
    )


def test_on_a_months_last_day_no_peak_is_expected_any_more(solver):
    last = day_with(solver, {3: 5}, DAY.replace(day=31), expected_kw=7)
    assert baseline_of(last).schedule.net_kw.max() == approx(5)


def test_a_curve_asks_the_peak_charge_for_what_goes_beyond_the_peak(solver):
    """Beyond 5 kW, each kW costs 4 EUR, and lets 2 kWh more be bought for 0.20 less."""
    steps = curve_of(day_with(solver, {3: 5})).steps
    assert [step.price_eur_per_kwh for step in steps[:2]] == approx([0, 3.6])


def test_an_hourly_mean_is_carried_across_a_run_that_begins_within_the_hour():
    inputs = problem(fields(home(), step_minutes=15)).inputs
    peak, first, second = (
        Peak(price_per_kw=1, minutes=60),
        inputs.between(at(0), at(0.5)),
        inputs.between(at(0.5), at(1)),
    )
    half = PeaksSoFar().after(peak, first, first.values(8))
    assert (half.daily_kw, half.taken_kwh) == ({}, 4)
    assert half.after(peak, second, second.values(2)).daily_kw == {DAY: 5}
