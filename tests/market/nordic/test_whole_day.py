"""From the site file to the bids and the bill, on days that do not go as they were planned."""

import csv
import time
from datetime import timedelta
from functools import partial
from uuid import uuid4

import numpy as np
import pytest

from flexops.core.retrying import wait_until
from flexops.deploy.inbox import listening
from flexops.market.nordic.activations import answer_operator
from flexops.market.nordic.exchange import Exchange
from flexops.site.file import load_site
from flexops.store.parquet import Store
from tests.jobs import as_steps
from tests.market.nordic.tso import ALLOCATION, ORDER, PARTY, operating
from tests.sites import DAY, at, battery, fields, home, hourly, recorded, reserve

pytestmark = pytest.mark.slow

MARKET = {"type": "nordic", "folder": "../../exchange", "party": PARTY, "resource": "R1"}


@pytest.fixture
def operator(tmp_path):
    (tmp_path / "exchange").mkdir(), (tmp_path / "sites").mkdir()
    with operating(tmp_path / "exchange") as playing:
        yield playing


def jobs_of(root, name, kw, hours, series=None, **top):
    member = home(battery(capacity_kwh=hours * kw, power_kw=kw, wear_eur_per_kwh=0.01), contracted_kw=5000)
    site = fields(member, name=name, market=MARKET, control={"horizon_hours": 6}, **top)
    return as_steps(recorded(root / "sites" / name, site, {"known": "ahead"}, **series or {}), root / "out")


def award_all(operator, hours):
    """Gives the megawatts of each hour."""
    (file,) = (operator.folder / "offers").iterdir()
    offered = {row["id"]: int(row["offered_mw"]) for row in csv.DictReader(file.read_text().splitlines())}
    awarded = {hour: offered.get(f"up-20240515T{hour:02}00Z", 0) for hour in hours}
    rows = "".join(f"up-20240515T{hour:02}00Z,{mw},30\n" for hour, mw in awarded.items() if mw)
    (operator.folder / "awards" / file.name).write_text(f"id,awarded_mw,price_eur_per_mw\n{rows}")
    return awarded


def least_bid_mw(operator, hour):
    ups = [(start, mw) for start, flow, mw, _ in operator.bids.values() if flow == "A01"]
    return min(sum(mw for start, mw in ups if start == at(hour + quarter / 4)) for quarter in range(4))


@pytest.mark.lengthy
def test_a_group_bids_all_of_an_award_whose_shares_are_no_whole_steps(tmp_path, operator):
    """2 MW are shared as 1333.33 and 666.67 kW, and bids are rounded down to 0.1 kW."""
    prices = {"tariff": {"buy": "spot", "sell": "spot"}, "reserve": reserve(capacity_price=0.03)}
    spot = {"spot": np.tile(hourly(0.05, h1=0.02, h3=0.07, h4=0.09, h6=0.12), 10)}
    sites = [jobs_of(tmp_path, name, kw, 3, spot, **prices) for name, kw in (("a", 1400), ("b", 700))]
    for run_job in sites:
        run_job("day_ahead", at(7 - 24))
    awarded = award_all(operator, range(1, 7))
    for hour in range(6):
        for run_job in sites:
            run_job("real_time", at(hour))
    assert 2 in awarded.values()
    assert [hour for hour, mw in awarded.items() if least_bid_mw(operator, hour) < mw] == []


def test_an_award_is_bid_though_none_of_the_expected_activations_comes(tmp_path, operator):
    """Charging that is never cancelled fills the battery, and only its 4 MW of discharging are then left."""
    run_job = jobs_of(tmp_path, "a", 4000, 4, reserve=reserve(up_price=0.5, direction=1))
    run_job("day_ahead", at(9 - 24))
    awarded = award_all(operator, range(1, 8))
    for hour in range(7):
        run_job("real_time", at(hour))
    assert sum(awarded.values()) >= 7 * 4
    assert [hour for hour, mw in awarded.items() if least_bid_mw(operator, hour) < mw] == []


def test_an_order_that_is_read_after_its_quarter_hour_is_fined_and_not_paid(tmp_path, operator):
    """1 MW for a quarter-hour is fined 250 kWh * 0.50."""
    run_job, started = jobs_of(tmp_path, "a", 4000, 4, reserve=reserve()), []
    with listening(tmp_path / "sites", tmp_path / "out", "127.0.0.1", 0, started.append, lambda: at(12.6)):
        for hour in (11, 12):
            run_job("real_time", at(hour))
        bid = next(name for name, bid in operator.bids.items() if bid[:2] == (at(12.25), "A01"))
        operator.put(ORDER.format(id=uuid4(), kind="A39", order="o1", revision=1, bid=bid, mw=1))
        assert wait_until(lambda: bool(started), time.monotonic() + 30)
    run_job("real_time", at(12.61))
    run_job("settlement", at(30))
    (row,) = Store(tmp_path / "out").read("delivery", "a", DAY).to_dicts()
    figures = [row[name] for name in ("called_kwh", "delivered_kwh", "income_eur", "penalty_eur")]
    assert figures == pytest.approx([250, 0, 0, 125], abs=1e-3)


def test_an_award_that_was_entered_by_mistake_is_no_longer_fined_once_its_row_is_gone(tmp_path, operator):
    """No hourly run bid for it: 4 MW at 30 EUR are fined as much."""
    run_job, store = jobs_of(tmp_path, "a", 4000, 4, reserve=reserve()), Store(tmp_path / "out")
    run_job("day_ahead", at(9 - 24))
    for hours, income_eur in (([5], -120), ([], 0)):
        award_all(operator, hours)
        run_job("settlement", at(30))
        assert store.read("results", "a", DAY)["income_eur"].item() == pytest.approx(income_eur)


def test_an_order_for_twice_the_bid_is_delivered_by_half_and_fined_for_the_rest(tmp_path, operator):
    """1 MW for a quarter-hour earns 250 kWh * (0.08 - 0.05), and the other is fined 250 kWh * 0.50."""
    run_job, markets = (
        jobs_of(tmp_path, "a", 1000, 8, reserve=reserve()),
        [load_site(tmp_path / "sites/a").market],
    )
    for hour in (11, 12):
        run_job("real_time", at(hour))
    ((bid, mw),) = ((name, bid[2]) for name, bid in operator.bids.items() if bid[:2] == (at(12.25), "A01"))
    assert mw == 1
    for text, kind, hour in ((ORDER, "A39", 12.15), (ALLOCATION, "A38", 12.75)):
        operator.put(text.format(id=uuid4(), kind=kind, order="o1", revision=1, bid=bid, mw=2, price=80))
        answer_operator(Exchange(operator.folder), markets, partial(at, hour), print)
    run_job("settlement", at(30))
    results = Store(tmp_path / "out").read("results", "a", DAY)
    figures = results.select("called_kwh", "delivered_kwh", "income_eur", "provisional").row(0)
    assert figures == pytest.approx((500, 250, 7.5 - 125, False), abs=1e-3)


def test_an_order_for_a_quarter_hour_with_no_bid_and_no_baseline_is_fined_in_a_final_bill(tmp_path, operator):
    """2 MW for a quarter-hour are fined 500 kWh * 0.50."""
    run_job = jobs_of(tmp_path, "a", 1000, 8, reserve=reserve())
    run_job("real_time", at(5))
    for text, kind in ((ORDER, "A39"), (ALLOCATION, "A38")):
        operator.put(text.format(id=uuid4(), kind=kind, order="o1", revision=1, bid="none", mw=2, price=80))
        answer_operator(
            Exchange(operator.folder), [load_site(tmp_path / "sites/a").market], partial(at, 13), print
        )
    run_job("settlement", at(30))
    store = Store(tmp_path / "out")
    assert store.read("results", "a", DAY)["called_kwh", "delivered_kwh", "provisional"].row(0) == (
        500,
        0,
        False,
    )
    assert store.read("bills", "a", DAY)["flexibility_eur"].to_list() == pytest.approx([-250])


def test_the_hour_after_finlands_midnight_is_awarded_with_the_day_before_and_then_bid_and_paid(
    tmp_path, operator
):
    """2 MW at 30 EUR, from 00:00 on the 16th in Helsinki."""
    run_job = jobs_of(tmp_path, "a", 4000, 4, reserve=reserve(), timezone="Europe/Helsinki")
    run_job("day_ahead", at(5 - 24))
    awards = "id,awarded_mw,price_eur_per_mw\nup-20240515T2100Z,2,30\n"
    (operator.folder / "awards" / f"{DAY}-R1.csv").write_text(awards)
    run_job("day_ahead", at(5))
    run_job("real_time", at(20))
    run_job("settlement", at(24 + 30))
    store, next_day = Store(tmp_path / "out"), DAY + timedelta(1)
    assert store.read("results", "a", next_day).select("capacity_eur", "withheld_kwh").row(
        0
    ) == pytest.approx((60, 0))
    assert store.read("results", "a", DAY)["awarded_kwh"].item() == 0
    assert "no awards are saved for 2024-05-16" in " ".join(store.read("flags", "a", next_day)["message"])
