"""From the site file to the market's document, and from its order to the bill. No offer is injected."""

import time
from uuid import uuid4

import numpy as np
import pytest
from pytest import approx

from flexops.core.retrying import wait_until
from flexops.deploy.inbox import listening
from flexops.deploy.launcher import sandbox_for
from flexops.store.parquet import Store
from tests.jobs import as_dags, as_steps
from tests.market.nordic.tso import ALLOCATION, ORDER, PARTY, operating
from tests.sites import DAY, at, battery, fields, home, hourly, recorded, reserve, window

pytestmark = pytest.mark.slow

JOBS = pytest.mark.parametrize("jobs", [as_steps, pytest.param(as_dags, marks=pytest.mark.long)])


def settled(out):
    (result,), (bill,) = (Store(out).read(table, "test", DAY).to_dicts() for table in ("results", "bills"))
    return result | {"credit_eur": bill["flexibility_eur"]}


@JOBS
def test_a_json_market_buys_a_curve_capacity_and_energy(tmp_path, monkeypatch, jobs):
    """5 kW earn 5 kWh * 0.15 for the curve, 5 kW * 0.05 for an hour, and 5 kWh * (0.50 - 0.05)."""
    prices = {"up_capacity_price": "held", "down_capacity_price": 0, "reference_price": 0.05, "up_price": 0.5}
    site = fields(
        home(battery(capacity_kwh=100, wear_eur_per_kwh=0.01), load_kw=6),
        flexibility={"windows": [window(18, 19, "up")]},
        reserve=reserve(direction="need", **prices),
    )
    series = {"held": np.tile(hourly(h12=0.05), 10), "need": np.tile(hourly(h12=1), 10)}
    folder, out = tmp_path / "site", tmp_path / "out"
    with sandbox_for(folder) as bsp:
        recorded(folder, site | {"market": {"url": bsp.url}}, {"known": "ahead"}, **series)
        monkeypatch.setenv("FLEXOPS_BSP_TOKEN", bsp.token)
        run_job = jobs(folder, out) if jobs is as_steps else jobs(folder, out, FLEXOPS_BSP_TOKEN=bsp.token)
        run_job("day_ahead", at(9 - 24))
        for hour in (11, 12, 12.15, 12.4, 12.65, 17):
            run_job("real_time", at(hour))
        run_job("settlement", at(30))
        assert [one.book.product for one in bsp.buyer.held()] == ["curves", "reserve", "energy"]
    result = settled(out)
    assert (result["called_kwh"], result["delivered_kwh"]) == approx((10, 10))
    assert (result["income_eur"], result["credit_eur"]) == approx((3.25, 3.25))
    assert (result["basis"], result["provisional"]) == ("live", False)


@JOBS
def test_a_nordic_site_bids_with_no_award_and_is_settled_at_the_reported_price(tmp_path, jobs):
    """1 MW for a quarter-hour earns 250 kWh * (0.50 - 0.05), and 2 MW of capacity 2 * 12.50 EUR."""
    site = fields(
        home(battery(capacity_kwh=16_000, power_kw=4000), contracted_kw=5000),
        reserve=reserve(capacity_price=0.01, reference_price=0.05, up_price=0.5, direction=1),
        market={"type": "nordic", "folder": "../exchange", "party": PARTY, "resource": "R12345"},
        control={"horizon_hours": 6},
    )
    (exchange := tmp_path / "exchange").mkdir()
    folder, out, started = recorded(tmp_path / "site", site), tmp_path / "out", []
    run_job = jobs(folder, out)
    with (
        listening(folder, out, "127.0.0.1", 0, started.append, lambda: at(12.13)),
        operating(exchange) as operator,
    ):
        run_job("day_ahead", at(9 - 24))
        run_job("real_time", at(11))
        ups = {name: bid for name, bid in operator.bids.items() if bid[1] == "A01"}
        assert {start for start, *_ in ups.values()} == {at(12 + quarter / 4) for quarter in range(4)}

        assert "up-20240515T1200Z" in (exchange / "offers/2024-05-15-R12345.csv").read_text()
        (exchange / "awards/2024-05-15-R12345.csv").write_text(
            "id;awarded_mw;price_eur_per_mw\nup-20240515T1200Z;2;12,5\n"
        )
        run_job("real_time", at(12))
        bid = next(name for name, (start, *_) in ups.items() if start == at(12.25))
        operator.put(ORDER.format(id=uuid4(), kind="A39", order="o1", revision=1, bid=bid, mw=1))
        assert wait_until(lambda: started == ["real_time.test"], time.monotonic() + 30)
        run_job("real_time", at(12.14))
        run_job("settlement", at(30))
        assert settled(out)["provisional"]

        operator.put(ALLOCATION.format(id=uuid4(), kind="A38", bid=bid, mw=1, price=500))
        assert wait_until(lambda: len(operator.answers) == 3, time.monotonic() + 30)
        assert sorted(operator.answers) == ["acknowledgement", "allocation-ack", "response"]
        run_job("settlement", at(54))
    result = settled(out)
    assert (result["called_kwh"], result["delivered_kwh"], result["withheld_kwh"]) == approx((250, 250, 0))
    assert (result["income_eur"], result["credit_eur"]) == approx((137.5, 137.5))
    assert (result["basis"], result["provisional"]) == ("live", False)
