import csv
from dataclasses import replace
from datetime import UTC, date, datetime
from importlib.resources import files
from itertools import pairwise

import numpy as np
import pytest
from scipy.stats import norm

from flexops.examples import EXAMPLES
from flexops.model.problem import Problem
from flexops.planning.budget import Budget
from flexops.planning.reserve.expected import expected_offer, utilisation
from flexops.site.file import parse_site
from flexops.site.inputs import Inputs
from flexops.site.products import Expected
from flexops.site.schema import Site
from tests.sites import battery, car, fields, home, hourly, problem, pv

pytestmark = pytest.mark.slow

JULY = date(2019, 7, 7)
PRICES = ("capacity_price", "reference_price", "up_price", "down_price", "direction", "shortfall_price")


def reserve(**expected):
    return dict.fromkeys(PRICES, 0) | {"method": "expected", "expected": expected}


def offers(made):
    """Up and down, by hour."""
    return np.array(list(expected_offer(made, Budget(120)).values())).T


def papers_community(**expected):
    site = parse_site((files("flexops.examples") / "fifty-homes.yaml").read_text(), "fifty-homes.yaml")
    site = site.model_copy(
        update={"reserve": site.reserve.model_copy(update={"expected": Expected(**expected)})}
    )
    tables = [
        list(csv.DictReader(text.splitlines())) for text in EXAMPLES["fifty-homes"](JULY, JULY).values()
    ]
    series = {
        name: np.repeat([float(row[name]) for row in rows], 4)
        for rows in tables
        for name in rows[0].keys() - {"time"}
    }
    return Problem(site, Inputs(site.horizon(JULY), series))


@pytest.mark.parametrize(
    ("soc_min", "soc_max", "percent"),
    [(0.2, 0.8, 100), (0.3, 0.8, 83), (0.4, 0.8, 67), (0.5, 0.8, 50), (0.5, 0.7, 33), (0.5, 0.6, 17)],
)
def test_utilisation_is_that_of_the_papers_table_iv(soc_min, soc_max, percent):
    assert round(100 * utilisation(papers_community(soc_min=soc_min, soc_max=soc_max).site)) == percent


def test_utilisation_weighs_batteries_by_their_usable_energy_and_ignores_cars():
    assets = battery(), battery(id="small", capacity_kwh=5, soc_min=0.6), car()
    site = Site.model_validate(fields(home(*assets), reserve=reserve(soc_max=0.5)))
    assert utilisation(site) == pytest.approx((5 + 0) / (10 + 2))
    assert utilisation(Site.model_validate(fields(home(car()), reserve=reserve()))) is None


def test_the_papers_battery_wears_at_its_figure():
    _, shared = papers_community().site.members[0].assets
    assert round(shared.wear_eur_per_kwh, 4) == 0.0139


def test_wear_given_both_ways_is_refused():
    life = {"price_eur_per_kwh": 100, "depth_of_discharge": 0.5, "cycles": 1000}
    with pytest.raises(ValueError, match=r"is also set by life, to 0\.2"):
        problem(fields(home(battery(life=life, wear_eur_per_kwh=0.1))))


def test_the_papers_cars_alone_offer_80_5_kw_down():
    made = papers_community()
    _, down = offers(replace(made, site=made.site.model_copy(update={"members": made.site.members[1:]})))
    assert down.sum() == pytest.approx(80.5)
    assert down / 3.5 == pytest.approx(hourly(h8_10=3, h10=2, h11=1, h12=2, h13_16=1, h16=2, h17=4, h18=3))


@pytest.mark.parametrize(
    "ranges",
    [
        [(0.4, 0.7), (0.5, 0.7), (0.5, 0.6)],
        pytest.param([(0.2, 0.8), (0.3, 0.8), (0.4, 0.8), (0.5, 0.8), (0.5, 0.7)], marks=pytest.mark.slow),
        pytest.param([(0.2, 0.8), (0.2, 0.7), (0.2, 0.6), (0.2, 0.5), (0.3, 0.5)], marks=pytest.mark.slow),
    ],
)
def test_a_narrower_range_never_offers_more(ranges):
    totals = [offers(papers_community(soc_min=low, soc_max=high)).sum() for low, high in ranges]
    assert all(narrower <= wider for wider, narrower in pairwise(totals))
    assert totals[-1] < totals[0]


def test_one_schedule_comes_within_one_percent_of_the_papers_schedule_for_each_scenario():
    made = papers_community(soc_min=0.2, soc_max=0.8, scenarios=200)
    series = {name: values[::4] for name, values in made.inputs.series.items()}
    load, sun = series["drivers_load"] + series["others_load"], series["pv"]
    cars = 3.5 * hourly(h8_10=3, h10=2, h11=1, h12=2, h13_16=1, h16=2, h17=4, h18=3)
    net = np.random.default_rng(0).normal(load - sun, np.hypot(0.2 * sun + 2, 0.02 * load), (200, 24))

    # (1)-(14) by dynamic programming. The best schedules are vertices, which lie on this grid.
    stored = np.arange(40, 161, 2.5)
    gain = stored - stored[:, None]
    charge, discharge = gain.clip(min=0) / 0.8, (-gain).clip(min=0) * 0.8
    best = np.zeros((200, len(stored)))
    for t in reversed(range(24)):
        offered = (discharge - cars[t] - net[:, t, None, None]).clip(min=0) + charge + cars[t]
        best = np.where(np.maximum(charge, discharge) < 50.001, offered + best[:, None], -np.inf).max(axis=2)
    papers = best[:, stored == 100].mean()
    assert 0.99 * papers < offers(made).sum() <= papers


def test_up_is_the_mean_positive_surplus_under_the_papers_errors():
    site = fields(
        home(pv("sun", peak_kw=100), load_kw=50), reserve=reserve(scenarios=100_000, load_error=0.1)
    )
    sun = hourly(h10=40, h11=50, h12=90)
    up, down = offers(problem(site, sun=sun))
    mean, deviation = sun - 50, np.hypot(0.2 * sun + 2, 5)
    assert up == pytest.approx(
        mean * norm.cdf(mean / deviation) + deviation * norm.pdf(mean / deviation), abs=0.2
    )
    assert not down.any()


def test_the_seed_decides_the_draws():
    def up(seed):
        return offers(problem(fields(home(pv(5), load_kw=5), reserve=reserve(seed=seed))))[0].tolist()

    assert up(1) == up(1) != up(2)


@pytest.mark.parametrize("step_minutes", [15, 60])
def test_a_battery_swings_across_its_range_every_hour_and_the_load_is_served_first(solver, step_minutes):
    narrow = reserve(soc_min=0.5, soc_max=0.9, load_error=0)
    site = fields(home(battery(), load_kw=1), reserve=narrow, step_minutes=step_minutes)
    up, down = offers(problem(site, solver=solver))
    assert down == pytest.approx([4, 0] * 12, abs=1e-5)
    assert up == pytest.approx([0, 3] * 12, abs=1e-5)


def test_a_battery_that_starts_below_the_range_returns_at_full_power(solver):
    site = fields(home(battery(power_kw="rating")), reserve=reserve(soc_min=0.5, soc_max=0.6))
    made = problem(site, solver=solver, rating=hourly(h0_4=2))
    up, down = offers(replace(made, start={("home", "battery"): {"stored_kwh": 0}}))
    assert down == pytest.approx(hourly(h0_3=2), abs=1e-5)
    assert up == pytest.approx(hourly(h3=1), abs=1e-5)


@pytest.mark.parametrize(("day", "hours"), [(date(2025, 3, 30), 23), (date(2025, 10, 26), 25)])
def test_each_hour_of_a_clock_change_day_has_an_offer(day, hours):
    site = fields(home(car()), reserve=reserve(), timezone="Europe/Helsinki", step_minutes=15)
    offer = expected_offer(problem(site, day), Budget(120))
    assert list(offer.values()) == [(0, 4)] * hours
    assert datetime(day.year, day.month, day.day, 1, tzinfo=UTC) in offer
