import numpy as np
import pytest

from flexops.planning.reserve.margins import exposure, margin_kw, scenario_margin_kw, unavailable_share
from tests.sites import fields, home, problem, pv


def test_the_margin_is_the_quantile_of_past_errors_at_each_periods_own_spread():
    errors = np.random.default_rng(0).normal(0, np.repeat([1, 4], 48), (2000, 96))
    assert margin_kw(errors, 0.95, np.zeros(96))[[0, 95]] == pytest.approx([1.645, 4 * 1.645], rel=0.05)
    assert margin_kw(errors[:1], 0.95, np.full(96, 6.0)) == pytest.approx(3)


def test_sun_works_against_a_downward_call_only_if_it_cannot_be_capped():
    site = problem(fields(home(pv("a"), pv("b", id="fixed", curtailable=False), load_kw="load"))).site
    assert exposure(site, "up") == {"load": 1, "a": -1, "b": -1}
    assert exposure(site, "down") == {"load": -1, "b": 1}


def test_the_worst_scenario_sets_a_margin_each_way():
    scenarios = [{"id": "dull", "pv": 0.5, "load": 1.1}, {"id": "forecast"}, {"id": "empty", "load": 0.75}]
    made = problem(fields(home(pv(6), load_kw=4), scenarios=scenarios))
    assert scenario_margin_kw(made.site, made.inputs, "up") == pytest.approx(3 + 0.4)
    assert scenario_margin_kw(made.site, made.inputs, "down") == pytest.approx(1)


@pytest.mark.parametrize(
    ("cars", "chance", "counted"),
    [(1, 0.7, 0), (1, 0.99, 0.99 - 1.645 * 0.0995), (100, 0.7, 70 - 1.645 * 4.583)],
)
def test_cars_count_for_the_number_that_is_there_at_the_confidence(cars, chance, counted):
    """The binomial's mean, less 1.645 of its standard deviations."""
    shares = unavailable_share({(str(i), "car"): np.array([chance]) for i in range(cars)}, 0.95)
    assert sum(chance * (1 - share[0]) for share in shares.values()) == pytest.approx(counted, abs=0.01)
