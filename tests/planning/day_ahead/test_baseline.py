import numpy as np
import pytest

from flexops.core.errors import FlexopsError, InputError
from flexops.planning.budget import Budget
from flexops.planning.day_ahead.baseline import plan_baseline
from tests.sites import baseline_of, battery, car, fields, home, hourly, problem, pv, random_site


def test_of_equally_cheap_days_the_flattest_is_chosen():
    site = fields(home(car(soc_start=0.2, soc_end=0.8), load_kw="load"))
    net_kw = baseline_of(problem(site, load=hourly(1, h18_21=2))).schedule.net_kw
    assert net_kw == pytest.approx(hourly((24 + 27) / 24))


def test_pv_that_earns_nothing_is_not_curtailed_for_flatness():
    site = fields(home(pv("sun")), tariff={"buy": 0.2})
    assert baseline_of(problem(site, sun=hourly(h12=3))).schedule.net_kw == pytest.approx(hourly(h12=-3))


@pytest.mark.cbc
@pytest.mark.parametrize("flat_prices", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_baseline_is_the_same_for_either_solver_any_order_and_any_windows(seed, flat_prices):
    site, series = random_site(seed)
    if flat_prices:
        series |= {"buy": hourly(0.2), "sell": hourly(0.05), "cheap": hourly(0.19)}
    renamed = [member | {"id": str(9 - i)} for i, member in enumerate(site["members"])]
    other = problem(site | {"members": renamed[::-1], "flexibility": {}}, solver="cbc", **series)
    ours = baseline_of(problem(site, **series)).schedule.net_kw
    assert baseline_of(other).schedule.net_kw == pytest.approx(ours, abs=1e-4)


def test_a_load_beyond_the_connection_is_named_with_member_asset_period_and_limit(solver):
    site = fields(home(battery(power_kw=1), id="m2", contracted_kw=3, load_kw="load"), home(id="m1"))
    with pytest.raises(InputError) as refused:
        baseline_of(problem(site, solver=solver, load=hourly(1, h19=4.5)))
    assert "m2: contracted_kw is missed by 0.5 kW at 2024-05-15 19:00+00:00" in str(refused.value)
    assert "load_kw 4.5 kW, battery -1 kW" in str(refused.value)
    assert "m1" not in str(refused.value)


def test_pv_that_cannot_be_curtailed_or_exported_is_named():
    site = fields(home(pv("sun", curtailable=False), contracted_kw=3))
    with pytest.raises(InputError, match=r"missed by 2 kW at 2024-05-15 12:00.*pv -5 kW"):
        baseline_of(problem(site, sun=hourly(h12=5)))


def test_a_range_gives_way_before_the_connection_does():
    site = fields(home(battery(soc_min=0.5), contracted_kw=3, load_kw="load"))
    schedule = baseline_of(problem(site, load=hourly(h0=5))).schedule
    assert schedule.net_kw.max() == pytest.approx(3)
    (shortfall,) = schedule.shortfalls
    assert (shortfall.field, np.round(shortfall.amount, 4).tolist()) == ("soc_min", hourly(h0=2).tolist())


def test_no_time_left_is_a_named_cause():
    with pytest.raises(FlexopsError, match="no valid baseline was found in the 0 s"):
        plan_baseline(problem(fields(home(battery()))), Budget(0))
