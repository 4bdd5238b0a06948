import pytest

from tests.sites import baseline_of, battery, fields, home, hourly, problem, pv

POOL = {"price": 0.1, "fee": 0.01}


def bills(schedule):
    return {member: meter.cost_eur.sum() for member, meter in schedule.meters.items()}


def neighbours(solver="highs", **top):
    members = home(pv("sun"), id="a"), home(id="b", load_kw="one"), home(id="c", load_kw="three")
    series = {"sun": hourly(h12=2), "one": hourly(h12=1), "three": hourly(h12=3)}
    return baseline_of(problem(fields(*members, **top), solver=solver, **series)).schedule


def test_the_pool_is_shared_in_proportion_and_the_buyer_pays_the_fee(solver):
    each_kwh = (0.11 + 0.2) / 2
    assert bills(neighbours(solver, pool=POOL)) == pytest.approx(
        {"a": -0.2, "b": each_kwh, "c": 3 * each_kwh}
    )


def test_without_a_pool_each_member_trades_with_its_retailer():
    assert bills(neighbours()) == pytest.approx({"a": -0.1, "b": 0.2, "c": 0.6})


def test_a_cheap_tariff_cannot_be_resold_through_the_pool(solver):
    idle = battery(wear_eur_per_kwh=1)
    site = fields(home(idle, id="a", tariff={"buy": 0.1}), home(id="b", load_kw=1), pool=POOL)
    assert baseline_of(problem(site, solver=solver)).schedule.cost_eur == pytest.approx(24 * 0.2)


def test_selling_above_buying_earns_only_what_passes_through_the_battery(solver):
    site = fields(home(battery(power_kw=2)), tariff={"buy": "buy", "sell": "sell"})
    made = problem(site, solver=solver, buy=hourly(1, h0_4=0.1), sell=hourly(0, h0_4=0.15))
    # Two hours in and two hours out, not four of both.
    assert baseline_of(made).schedule.cost_eur == pytest.approx(-2 * 2 * 0.05)


def test_contracted_power_caps_export_too():
    site = fields(home(pv("sun"), contracted_kw=3))
    assert baseline_of(problem(site, sun=hourly(h12=5))).schedule.net_kw[12] == pytest.approx(-3)
