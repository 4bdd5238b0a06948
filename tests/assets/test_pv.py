import pytest

from tests.sites import baseline_of, fields, home, hourly, problem, pv


@pytest.mark.parametrize(("curtailable", "cost"), [(True, 0), (False, 3 * 0.04)])
def test_it_is_curtailed_at_a_negative_price_if_it_may_be(curtailable, cost):
    site = fields(
        home(pv("sun", curtailable=curtailable), load_kw="load"), tariff={"buy": 0.2, "sell": -0.04}
    )
    schedule = baseline_of(problem(site, sun=hourly(h12=4), load=hourly(h12=1))).schedule
    assert schedule.cost_eur == pytest.approx(cost)
