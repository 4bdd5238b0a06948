"""Tariffs, wiring and least times, from the site file through the bids and the tracker to the statement."""

import re
from datetime import timedelta
from itertools import groupby

import numpy as np
import polars as pl
import pytest
from pytest import approx

import flexops
from flexops.core.basis import Mode
from flexops.pipeline.peaks import peaks_until
from flexops.report.day import day_page
from flexops.report.stored import StoredDay
from tests.runs import operate_live, plan_live, runs, sandbox_of, settled
from tests.sites import DAY, PAST, at, battery, car, fields, home, hourly, pv, recorded, reserve, tank

pytestmark = pytest.mark.slow

NEXT = DAY + timedelta(1)
SHORT = {"control": {"horizon_hours": 4}}


def week_then(usual, *days):
    return np.concatenate([np.full(PAST, float(usual)), *days])


def test_a_statement_shows_the_parts_the_fee_and_the_peak_which_is_charged_once(tmp_path, flexops):
    buy = {"sum": {"energy": "spot", "grid": 0.05}, "vat": 0.2}
    tariff = {"buy": buy, "monthly_fee": 6.2, "peak": {"price_per_kw": 3.1, "floor_kw": 2}}
    load, spot = week_then(1, hourly(1, h18=5), hourly(1, h18=6), hourly(1)), np.full(PAST + 72, 0.1)
    folder = recorded(tmp_path, fields(home(load_kw="load"), tariff=tariff, **SHORT), load=load, spot=spot)
    out = tmp_path / "out"
    assert not flexops(
        "backtest", folder, "--from", DAY, "--to", NEXT, "--out", out, "--strategies", "firm"
    ).status
    assert not flexops("bills", folder, "--month", "2024-05", "--out", out).status
    (page,) = out.rglob("home.html")
    cells = [re.findall(r"<td>(.*?)</td>", row) for row in page.read_text().split("<tr")]
    # 57 kWh at (0.10 + 0.05) * 1.2. Two of 31 days of the fee and the floor, and 4 kW beyond the floor.
    assert {row[0]: row[3] for row in cells if len(row) == 4} == {
        "Bought from your retailer": "10.26",
        "of which energy": "5.70",
        "of which grid": "2.85",
        "of which VAT": "1.71",
        "Monthly fee": "0.40",
        "Peak charge: what these days add to the month&#39;s 18.60 EUR, on 6.00 kW": "12.80",
        "Total": "23.46",
    }
    run = runs(folder, out).settlement(DAY)
    assert "Buy (forecast)" in day_page(StoredDay(run.store, run.site, DAY), run.at)


def test_the_tracker_shaves_a_peak_that_no_forecast_saw(tmp_path):
    tariff = {"buy": 0.2, "peak": {"price_per_kw": 4, "floor_kw": 2.5}}
    site = fields(home(battery(wear_eur_per_kwh=0.3), load_kw="load"), tariff=tariff, **SHORT)
    folder = recorded(tmp_path, site, load=week_then(1, hourly(1, h18=6), hourly(1)))
    past = flexops.backtest(folder, DAY, DAY, strategies=["firm"], out=tmp_path / "out")
    assert past.readings["net_kw"].max() == approx(2.5, abs=1e-3)


def test_the_tracker_makes_up_within_the_hour_for_a_quarter_that_it_could_not_shave(tmp_path):
    """The battery brings 9 kW down to 6. For a mean of 3, the other quarter-hours must take 6 in all."""
    tariff = {"buy": 0.2, "peak": {"price_per_kw": 4, "minutes": 60, "floor_kw": 3}}
    site = fields(home(battery(power_kw=3, wear_eur_per_kwh=0.3), load_kw="load"), tariff=tariff, **SHORT)
    load = np.ones(4 * (PAST + 48))
    load[4 * (PAST + 18) : 4 * (PAST + 19)] = 9, 2.5, 2.5, 2.5
    starts = [at(quarter / 4 - PAST).isoformat() for quarter in range(len(load))]
    pl.DataFrame({"time": starts, "load": load}).write_csv(tmp_path / "load.csv")
    folder = recorded(tmp_path, site | {"sources": [{"path": "load.csv", "known": "after"}]})
    past = flexops.backtest(folder, DAY, DAY, strategies=["firm"], out=tmp_path / "out")
    assert past.readings["net_kw"][72] == approx(6)
    assert past.readings["net_kw"][72:76].mean() <= 3 + 1e-6


def test_a_bid_asks_for_the_peak_that_its_activation_would_set(tmp_path):
    """Capacity pays so well that all 5 kW are offered. The first 1.5 lie under the floor."""
    tariff = {"buy": 0.2, "sell": 0.2, "peak": {"price_per_kw": 0.1, "floor_kw": 2.5}}
    sold = reserve(up_capacity_price=0, down_capacity_price=0.1, period_minutes=15, baseline="gate")
    member = home(battery(capacity_kwh=500, wear_eur_per_kwh=0.1), load_kw=1)
    folder = recorded(tmp_path, fields(member, tariff=tariff, reserve=sold, **SHORT))
    flexops.backtest(folder, DAY, DAY, strategies=["firm"], out=tmp_path / "out")
    run = runs(folder, tmp_path / "out").settlement(DAY)
    baseline_kw = run.rows("submitted_baseline").filter(start=at(12))["net_kw"].item()
    steps = run.rows("energy_bids").filter(start=at(12), direction="down").sort("power_kw")
    assert steps["power_kw"].to_list() == approx([2.5 - baseline_kw, 6 - baseline_kw], abs=0.11)
    # 0.10 EUR for each kW of a quarter-hour.
    assert steps["price_eur_per_kwh"].diff()[1] == approx(-0.4, abs=0.02)


def test_a_live_site_takes_the_months_peak_from_its_meter_and_carries_it_on(tmp_path):
    tariff = {"buy": 0.2, "peak": {"price_per_kw": 1}}
    meter = week_then(1, hourly(1, h7=9), hourly(1))
    meter[30] = 7
    site = fields(home(load_kw=1, meter="meter"), tariff=tariff, **SHORT)
    own = runs(recorded(tmp_path, site, meter=meter), tmp_path / "out", Mode.LIVE)
    with sandbox_of(tmp_path):
        assert plan_live(own).rows("start_peaks")["peak_kw"].max() == 7
    operate_live(own, [0])
    assert settled(own).rows("bills")["peak_eur"].item() == approx(2)
    assert peaks_until(own.hourly(at(30)), at(30))["home"].daily_kw[DAY] == 9


def test_a_stated_charge_for_midnight_is_worth_its_peak(tmp_path):
    """8 kWh in the day's last hour."""
    ev = car(charge_kw=11, soc_start=0.5, soc_end=0.7, stays=[{"arrive": "23:00", "leave": "00:00"}])
    site = fields(home(ev, contracted_kw=15), tariff={"buy": 0.2, "peak": {"price_per_kw": 4}}, **SHORT)
    past = flexops.backtest(recorded(tmp_path, site), DAY, DAY, strategies=["none"], out=tmp_path / "out")
    assert past.readings["net_kw"].tail(4).to_list() == approx([8] * 4, abs=1e-3)


def test_a_meter_reading_that_no_fuse_would_carry_is_not_billed(tmp_path):
    meter = week_then(1, hourly(1, h7=90_000), hourly(1))
    site = fields(home(load_kw=1, meter="meter"), tariff={"buy": 0.2, "peak": {"price_per_kw": 4}}, **SHORT)
    folder = recorded(tmp_path, site, meter=meter)
    past = flexops.backtest(folder, DAY, DAY, strategies=["none"], out=tmp_path / "out")
    assert past.bills["bill_eur"].item() == approx(24 * 0.2 + 4)
    assert past.results["provisional"].item()


def test_any_series_of_a_sum_is_checked_as_a_price(tmp_path):
    series = {"grid": np.full(PAST + 48, 0.05), "spot": np.full(PAST + 48, 110.0)}
    folder = recorded(tmp_path, fields(home(load_kw=1), tariff={"buy": {"sum": ["grid", "spot"]}}), **series)
    with pytest.raises(flexops.InputError, match="spot"):
        flexops.plan(folder, DAY)


def mixed_site(seed):
    rng, hours = np.random.default_rng(seed), PAST + 48
    spot = rng.uniform(-0.02, 0.25, hours)
    series = {
        "spot": spot,
        "need": rng.choice([-1.0, 0, 1], hours),
        "sun": np.tile(hourly(h9_16=6), 9) * rng.random(hours),
    }
    series |= {"up": spot + rng.exponential(0.6, hours), "down": spot - rng.exponential(0.6, hours)}
    series |= {"load": rng.uniform(0.2, 2, hours)}
    times = {"min_on_minutes": 45, "min_off_minutes": 30}
    pump = {"id": "pump", "type": "heat_pump", "heat_kw": 9, "source_c": 5, "min_load": 0.5, **times}
    buffer = {"id": "buffer", "type": "heat_store", "capacity_kwh": 20, "power_kw": 9}
    inverter = [{"power_kw": 4, "assets": ["pv", "battery"]}]
    members = [
        home(
            battery(wear_eur_per_kwh=0.01),
            pv("sun"),
            id="hybrid",
            inverters=inverter,
            export_kw=3,
            load_kw=0.5,
        ),
        home(battery(grid_export=False), car(min_charge_kw=1.4, soc_end=0.6), id="own", load_kw="load"),
        home(pump, buffer, id="heat", heat_demand_kw=2)
        if seed % 2
        else home(tank(on_off=True, draw_kw=0.5, **times), id="heat"),
    ]
    peak = {
        "price_per_kw": rng.uniform(0.2, 2),
        "count": int(rng.integers(1, 4)),
        "minutes": 60 if seed % 2 else 15,
    }
    tariff = {
        "buy": {"sum": ["spot", 0.08], "vat": 0.2},
        "sell": "spot",
        "monthly_fee": 5,
        "peak": peak | {"floor_kw": 3},
    }
    prices = {"reference_price": "spot", "up_price": "up", "down_price": "down", "direction": "need"}
    sold = reserve(**prices, period_minutes=15, baseline="gate", capacity_price=0.03)
    top = {"connection": {"import_kw": 9, "export_kw": 2}, "pool": {"price": 0.1}, **SHORT}
    return fields(*members, tariff=tariff, reserve=sold, **top), series


@pytest.mark.parametrize(
    ("seed", "solver"), [(0, "highs"), (2, "cbc"), pytest.param(1, "highs", marks=pytest.mark.long)]
)
@pytest.mark.lengthy
def test_a_site_that_mixes_them_all_keeps_every_limit_delivers_and_leaves_no_loser(tmp_path, seed, solver):
    site, series = mixed_site(seed)
    folder = recorded(tmp_path, site | {"solver": {"name": solver}}, **series)
    past = flexops.backtest(folder, DAY, DAY, strategies=["firm"], out=tmp_path / "out")
    net_kw = past.readings.pivot("member", index="start", values="net_kw")
    total_kw = net_kw.drop("start").sum_horizontal()
    assert total_kw.min() >= -2 - 1e-3 and total_kw.max() <= 9 + 1e-3
    assert net_kw["hybrid"].min() >= -3 - 1e-3 and net_kw["hybrid"].max() <= 4.5 + 1e-3
    assert net_kw["own"].min() >= -1e-3
    planned_kw = past.dispatch.filter(asset="car", day=DAY)["power_kw"]
    assert planned_kw.filter(planned_kw > 1e-4).min() >= 1.4 - 1e-4
    spells = [(on, len(list(own))) for on, own in groupby(net_kw["heat"] > 1e-6)][1:-1]
    assert spells and all(quarters >= (3 if on else 2) for on, quarters in spells)

    (result,) = past.results.to_dicts()
    assert result["delivered_kwh"] > 0.95 * result["called_kwh"] > 0
    paid_eur = sum(result[name] for name in ("retail_eur", "fixed_eur", "peak_eur")) - result["income_eur"]
    assert past.bills["bill_eur"].sum() == approx(paid_eur, abs=0.006)
    assert result["gain_eur"] > 0 and past.bills["gain_eur"].min() >= 0


def test_an_unforeseen_load_does_not_cost_a_car_its_stated_charge(tmp_path):
    ev = car(charge_kw=11, soc_start=0.5, soc_end=0.7, stays=[{"arrive": "22:00", "leave": "00:00"}])
    site = fields(home(ev, load_kw="load"), tariff={"buy": 0.2, "peak": {"price_per_kw": 4}}, **SHORT)
    folder = recorded(tmp_path, site, load=week_then(1, hourly(1, h23=4), hourly(1)))
    past = flexops.backtest(folder, DAY, DAY, strategies=["firm"], out=tmp_path / "out")
    assert past.readings["stored_kwh"][-1] == approx(0.7 * 40, abs=0.01)


def test_a_new_site_expects_four_fifths_of_the_peak_that_its_meter_had_last_month(tmp_path):
    meter = np.ones(PAST + 24 * 20)
    meter[PAST + 7] = 10
    site = fields(home(load_kw=1, meter="meter"), tariff={"buy": 0.2, "peak": {"price_per_kw": 1}})
    run = runs(recorded(tmp_path, site, meter=meter), tmp_path / "out", Mode.LIVE).hourly(at(24 * 19))
    assert peaks_until(run, run.at)["home"].stand_ins(run.site.tariff.peak, run.day) == [8]


def test_a_backtest_says_that_a_day_of_zero_prices_is_taken_as_unpublished(tmp_path):
    spot = week_then(0.1, hourly(0), hourly(0.1))
    folder = recorded(
        tmp_path, fields(home(load_kw=1), tariff={"buy": "spot"}), {"known": "ahead"}, spot=spot
    )
    with pytest.raises(flexops.InputError, match="spot cannot be used for 2024-05-15: every price is zero"):
        flexops.backtest(folder, DAY, DAY, strategies=["none"], out=tmp_path / "out")
