"""Sites whose answers come from an independent model."""

from datetime import date
from itertools import product

import polars as pl
import pytest

from tests.sites import (
    DAY,
    baseline_of,
    curve_of,
    net_cost,
    problem,
    random_site,
    shared,
    write_site,
    yardstick,
)

pytestmark = pytest.mark.slow

SMALL = {
    "four-homes": ("2024-05-15", 5.9115),
    "four-homes-cross-sector": ("2024-05-15", 10.0925),
    "faia-10": ("2024-05-15", 39.7645),
    "negative-prices": ("2019-06-08", -5.1514),
    "sell-above-buy": ("2019-05-15", 4.2783),
    "short-day": ("2019-03-31", 3.4423),
    "long-day": ("2019-10-27", 0.7337),
    "factory-chp-winter": ("2019-01-16", 3783.4604),
    "factory-heat-pump": ("2019-05-15", 3373.3735),
}


@pytest.fixture
def plan(flexops, tmp_path):
    def run(site, day, *options):
        done = flexops("plan", site, "--day", day, "--out", tmp_path / "out", *options)
        assert done.status == 0, done.err
        return lambda name: pl.read_parquet(tmp_path / "out" / name / "**/*.parquet")

    return run


@pytest.mark.cbc
@pytest.mark.parametrize("case", SMALL)
def test_both_solvers_give_the_known_cost_and_one_baseline(plan, case):
    day, cost = SMALL[case]
    profiles = []
    for solver in ("highs", "cbc"):
        table = plan(shared(f"cases/{case}"), day, "--baseline-only", "--solver", solver)
        assert table("solves")["cost_eur"].item() == pytest.approx(cost, abs=1e-4)
        assert table("meters")["cost_eur"].sum() == pytest.approx(cost, abs=1e-4)
        profiles.append(table("baseline")["net_kw"].to_list())
    assert profiles[0] == pytest.approx(profiles[1], abs=1e-4)


@pytest.mark.parametrize(
    ("case", "least", "most"), [("faia-50", 185.4778, 185.478), ("faia-250", 1044.2598, 1047)]
)
@pytest.mark.lengthy
def test_large_communities_are_proven_within_a_thousandth(plan, case, least, most):
    # For faia-250 only a bound is known, from a relaxation that resells the cheaper tariff.
    solve = plan(shared(f"cases/{case}"), DAY, "--baseline-only")("solves").row(0, named=True)
    assert least <= solve["cost_eur"] <= most
    assert solve["gap"] <= 0.001


def test_the_first_papers_thresholds_follow_from_its_tariffs(plan, solver):
    prices = plan(shared("cases/four-homes"), DAY, "--solver", solver)("curves")["price_eur_per_kwh"]
    sums = {round(a * 0.1625 + b * 0.06 + c * 0.0106, 4) for a, b, c in product((-1, 0, 1), repeat=3)}
    assert {0.0106, 0.0919, 0.1025, 0.1519, 0.1625} <= set(prices.round(4)) <= sums


def test_at_zero_tolerance_the_first_papers_community_offers_no_up_flexibility(plan, tmp_path):
    for file in shared("cases/four-homes").iterdir():
        (tmp_path / file.name).write_text(file.read_text().replace("tolerance_kw: 1.0", "tolerance_kw: 0"))
    table = plan(tmp_path, DAY)
    assert table("curves").filter(direction="up")["energy_kwh"].to_list() == [0, 0]
    assert set(table("offers")["direction"]) == {"down"}


@pytest.mark.cbc
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.lengthy
def test_random_sites_agree_with_the_textbook_model(tmp_path, seed):
    textbook, (site, series) = yardstick(), random_site(seed)
    day = textbook.load(write_site(tmp_path, site, **series), DAY)
    made = problem(site, solver=("highs", "highs", "cbc")[seed % 3], **series)
    baseline = baseline_of(made)
    assert baseline.solve.cost_eur == pytest.approx(textbook.baseline(day)["cost_eur"], abs=1e-4)
    curve = curve_of(made, baseline=baseline)
    for price in (0.013, 0.07, 0.3):
        theirs = textbook.at_price(day, curve.window.id, price, baseline.schedule.net_kw.tolist())
        assert net_cost(curve, price) == pytest.approx(theirs["objective_eur"], abs=1e-4)


@pytest.mark.parametrize(
    ("case", "day", "cost"),
    [
        ("factory-chp", date(2019, 5, 15), 2889.7549),
        ("factory-chp-winter", date(2019, 1, 16), 3783.4604),
        ("factory-heat-pump", date(2019, 5, 15), 3373.3735),
    ],
)
@pytest.mark.lengthy
def test_a_plants_cost_and_curves_agree_with_the_textbook_model(plan, case, day, cost):
    textbook, table = yardstick(), plan(shared(f"cases/{case}"), day)
    assert table("solves").filter(stage="baseline")["cost_eur"].item() == pytest.approx(cost, abs=1e-3)
    theirs, net_kw = textbook.load(shared(f"cases/{case}"), day), table("baseline")["net_kw"].to_list()
    for offered, price in product(("noon", "evening"), (0.05, 0.3)):
        steps = table("curves").filter(window=offered)
        best = textbook.at_price(theirs, offered, price, net_kw, gap=1e-5)["objective_eur"]
        ours = (steps["cost_eur"] - price * steps["energy_kwh"]).min()
        assert ours == pytest.approx(best, abs=steps["error_eur"].max() + 1e-5 * cost)


@pytest.mark.lengthy
def test_in_winter_the_chp_turns_down_at_the_papers_cost_whatever_the_notice_and_cannot_go_up(
    flexops, tmp_path
):
    request = ("--at", "2019-01-16T11:00", "--powers=-100,100", "--durations", "2")
    assert flexops("lead-time", shared("cases/factory-chp-winter"), *request, "--out", tmp_path).status == 0
    cells = pl.read_parquet(tmp_path / "lead_time/**/*.parquet")
    assert cells.filter(power_kw=-100)["cost_eur_per_kwh"].round(4).to_list() == [0.1187] * 25
    assert cells.filter(power_kw=100)["feasible"].to_list() == [False] * 25
