"""From the site file to the bids and the bill, on days that do not go as they were planned."""

import csv
import time
from uuid import uuid4

import numpy as np
import pytest

from flexops.core.retrying import wait_until
from flexops.deploy.inbox import listening
from flexops.store.parquet import Store
from tests.jobs import as_steps
from tests.market.nordic.tso import ORDER, PARTY, operating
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
