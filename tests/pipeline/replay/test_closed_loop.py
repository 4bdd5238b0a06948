"""Whole days from the site file to the bill, through the rescheduler, the tracker and the simulator."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
import yaml

import flexops
from flexops.pipeline.replay.days import replay_hour
from tests.runs import runs
from tests.sites import DAY, at, battery, car, fields, home, reserve

pytestmark = pytest.mark.slow

NIGHT = {"bands": [{"start": "00:00", "end": "06:00", "value": 0.1}], "otherwise": 0.3}
MARKET = reserve(
    period_minutes=15,
    baseline="gate",
    up_price="up",
    down_price="down",
    direction="need",
    imbalance_price="up",
)
PAST = 7 * 96
QUARTERS = PAST + 96


def recorded(folder, site, **series):
    """A week and then `DAY`, in quarter-hours that are known only once they are over."""
    folder.mkdir()
    if series:
        stamps = [(at(0) + timedelta(minutes=15 * t)).isoformat() for t in range(-PAST, 96)]
        pl.DataFrame({"time": stamps} | series).write_csv(folder / "series.csv")
        site = site | {"sources": [{"path": "series.csv", "known": "after"}]}
    (folder / "site.yaml").write_text(yaml.safe_dump(site))
    return folder


def replayed(folder, *strategies):
    return flexops.backtest(folder, DAY, DAY, strategies=strategies, out=folder / "out")


def random_days(seed):
    rng = np.random.default_rng(seed)
    away = np.repeat(rng.random(QUARTERS // 12) < 0.3, 12)
    return {
        "need": np.repeat(rng.choice([-1.0, 0, 1], QUARTERS // 2), 2),
        "up": 0.05 + rng.exponential(0.1, QUARTERS),
        "down": 0.05 - rng.exponential(0.05, QUARTERS),
        "load": rng.uniform(2, 3, QUARTERS),
        "plugged": 1.0 - away,
        "driving": 1.0 * away,
    }


def household():
    assets = battery(wear_eur_per_kwh=0.01), car(plugged="plugged", driving_kw="driving")
    return fields(home(*assets, load_kw="load"), reserve=MARKET, step_minutes=15)


def test_a_quarter_hours_activation_earns_what_hand_arithmetic_says(tmp_path):
    need, up = np.zeros(QUARTERS), np.full(QUARTERS, 0.05)
    need[PAST + 10], up[PAST + 10] = 1, 0.85
    market = MARKET | {"capacity_price": 0}
    site = fields(home(battery(capacity_kwh=40, wear_eur_per_kwh=0.02), load_kw=8), reserve=market)
    day = replayed(recorded(tmp_path / "site", site, need=need, up=up, down=np.full(QUARTERS, 0.05)), "firm")

    # With no award, 5 kW are bid, and activated from 02:30 to 02:45 at a premium of 0.8.
    assert day.delivery["start", "called_kwh", "delivered_kwh"].rows() == [
        (at(2.5), 1.25, pytest.approx(1.25))
    ]
    result = day.backtest.row(0, named=True)
    assert (result["income_eur"], result["stray_kwh"]) == pytest.approx((1.25 * 0.8, 0), abs=1e-6)


@pytest.mark.lengthy
def test_forecast_errors_are_covered_and_hindsight_delivers_all_and_earns_most(tmp_path):
    days = replayed(recorded(tmp_path / "site", household(), **random_days(1)), "none", "firm", "hindsight")
    none, firm, hindsight = days.backtest.with_columns(
        cost=pl.col("net_cost_eur") - 0.2 * pl.col("stored_kwh")
    ).to_dicts()

    assert hindsight["cost"] < firm["cost"] < none["cost"]
    assert hindsight["delivered_kwh"] == pytest.approx(hindsight["called_kwh"], abs=1e-3)
    assert firm["delivered_kwh"] > 0.98 * firm["called_kwh"] > 10
    # An hour is bid on the quarter-hour before the hour before it, and the car may since have come or gone.
    plugged, last_known = random_days(1)["plugged"], np.arange(PAST, QUARTERS) // 4 * 4 - 5
    settled = pl.Series(plugged[PAST:] == plugged[last_known])
    stray_kwh = flexops.query(tmp_path / "site/out", "FROM quarter_hours ORDER BY start")["stray_kwh"]
    assert stray_kwh.filter(settled).sum() < 0.02 * firm["called_kwh"]
    assert "time_limit" not in flexops.query(tmp_path / "site/out", "FROM solves")["status"]


def test_nothing_that_is_decided_depends_on_what_could_not_yet_be_known(tmp_path):
    def until_ten(name, first_changed):
        later = np.arange(QUARTERS) >= PAST + first_changed
        series = {name: np.where(later, random_days(2)[name], own) for name, own in random_days(1).items()}
        each = runs(recorded(tmp_path / name, household(), **series), tmp_path / name / "out")
        for hour in range(11):
            replay_hour(each, at(hour))
        run = each.hourly(at(10))
        decided = [
            run.rows(table).filter(pl.col("bid_at") <= at(9)) for table in ("energy_bids", "gate_baselines")
        ]
        decided += [run.rows("dispatch").filter(pl.col("start") < at(10)), run.rows("reserve_offers")]
        decided += [run.rows("reserve_offers", DAY + timedelta(days=1))]
        return [*decided, run.rows("readings").filter(pl.col("start") < at(9.25))], run.rows("energy_bids")

    # The run at 09:00 has heard of its own quarter-hour, and of no later one.
    (same, bids), (changed, other_bids) = until_ten("same", 96), until_ten("changed", 37)
    assert all(a.equals(b) and a.height for a, b in zip(same, changed, strict=True))
    assert not bids.equals(other_bids)


def test_a_stated_soc_end_is_reached_by_midnight(tmp_path):
    wanted = car(capacity_kwh=50, charge_kw=11, soc_start=0.2, soc_end=0.8)
    day = replayed(
        recorded(tmp_path / "site", fields(home(wanted, load_kw=1), tariff={"buy": NIGHT})), "none"
    )
    cost = (30 + 6) * 0.1 + 18 * 0.3
    assert day.backtest["stored_kwh", "net_cost_eur"].row(0) == pytest.approx((40, cost))


def test_a_battery_on_two_prices_starts_twice(tmp_path):
    lossy = battery(charge_efficiency=0.95, discharge_efficiency=0.95)
    site = fields(home(lossy, load_kw=2), tariff={"buy": NIGHT, "sell": 0.05})
    day = replayed(recorded(tmp_path / "site", site), "none")
    mode = np.sign(day.readings["net_kw"].to_numpy().round(4) - 2)
    assert np.count_nonzero((np.diff(mode, prepend=0) != 0) & (mode != 0)) == 2


def test_a_car_that_stays_away_is_no_longer_bid(tmp_path):
    market = reserve(reference_price=0.1, up_price=0.9, direction=1)
    site = fields(home(car(discharge_kw=4, soc_start=0.8, plugged="plugged"), load_kw=1), reserve=market)
    day = replayed(recorded(tmp_path / "site", site, plugged=1.0 * (np.arange(QUARTERS) < PAST)), "firm")

    # At midnight it was still thought to be there, so the hour from 01:00 was bid.
    assert set(flexops.query(tmp_path / "site/out", "FROM energy_bids")["start"]) == {at(1)}
    withheld = day.flags.filter(kind="withheld")
    assert withheld["message"][0].endswith("Unplugged: home/car.")
    # Each kW loses 0.01 EUR an hour, and is fined as much again.
    assert withheld["energy_kwh"].sum() == pytest.approx(day.results["withheld_kwh"].item())
    assert withheld["cost_eur"].sum() == pytest.approx(0.02 * withheld["energy_kwh"].sum())


def test_a_curve_keeps_a_margin_for_a_forecast_load_and_is_delivered(tmp_path):
    load = np.repeat([5.0, 7, 5, 7, 5, 7, 5, 7], 96)
    evening = {"id": "evening", "start": "18:00", "end": "20:00", "direction": "up"}
    site = fields(
        home(battery(capacity_kwh=40), load_kw="load"),
        flexibility={"windows": [evening]},
        sandbox={"curve_price": 0.15},
    )
    day = replayed(recorded(tmp_path / "site", site, load=load), "firm")

    activated, delivered = day.backtest["called_kwh", "delivered_kwh"].row(0)
    # Of the battery's 5 kW, between one and two and a half are held back for the load's swings of 2 kW.
    assert 2 * (5 - 2.5) < activated < 2 * (5 - 1)
    assert delivered == pytest.approx(activated)


def test_a_battery_that_is_offline_is_flagged_and_not_bid(tmp_path):
    market = reserve(period_minutes=15, baseline="gate")
    site = fields(home(battery(), load_kw=8), reserve=market, simulator={"offline_share": 1})
    day = replayed(recorded(tmp_path / "site", site), "firm")
    assert day.flags.filter(kind="missing_reading")["at"].n_unique() == 24
    assert flexops.query(tmp_path / "site/out", "FROM energy_bids WHERE power_kw > 0").is_empty()


def test_with_nothing_sold_a_battery_does_not_export_what_a_load_that_stayed_away_was_to_use(tmp_path):
    load = np.where(np.arange(QUARTERS) >= PAST + 24, 0.2, 2.0)
    site = fields(home(battery(), load_kw="load"), tariff={"buy": NIGHT, "sell": 0})
    readings = replayed(recorded(tmp_path / "site", site, load=load), "none").readings
    assert readings["net_kw"].min() > -1e-3
    assert readings.filter(pl.col("start").is_between(at(6), at(12)))["net_kw"].max() < 1e-3
