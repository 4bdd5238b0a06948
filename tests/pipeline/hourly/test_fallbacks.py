"""An hourly run that runs out of time still leaves a plan, and the orders that stand are still delivered."""

from dataclasses import replace

import polars as pl
import pytest

from flexops.pipeline.day_ahead import reserve as reserve_step
from flexops.pipeline.day_ahead.plan_day import plan_day
from flexops.pipeline.day_ahead.send import send
from flexops.pipeline.hourly import core, steps
from flexops.pipeline.replay.days import replay_hour
from flexops.planning.budget import Budget
from flexops.planning.real_time.reschedule import reschedule
from flexops.plant.plant import BridgedPlant
from tests.runs import runs
from tests.sites import DAY, at, battery, car, fields, home, hourly, pv, reserve, write_site

pytestmark = pytest.mark.slow

NO_TIME = {"solve_seconds": 1e-9}


def site(folder, **control):
    """The system needs upward energy from 02:00 to 03:00."""
    member = home(battery(capacity_kwh=40, wear_eur_per_kwh=0.02), load_kw=8)
    market = reserve(up_price="up", direction="need", baseline="gate", period_minutes=15)
    site = fields(member, reserve=market, control=control)
    return runs(
        write_site(folder / "site", site, up=hourly(0.05, h2=0.55), need=hourly(h2=1)), folder / "out"
    )


def delivered_and_bid(own):
    """In each of the two hours from 02:00."""
    run = own.settlement(DAY)
    baseline_kw = run.rows("gate_baselines").filter(pl.col("start").dt.hour() == 2)["net_kw"]
    metered_kw = run.rows("readings").filter(pl.col("start").dt.hour() == 2)["net_kw"]
    ordered_kwh = run.rows("activations").filter(pl.col("start").dt.hour() == 2)["energy_kwh"]
    assert ordered_kwh.sum() >= 5
    assert (baseline_kw - metered_kw).to_list() == pytest.approx((4 * ordered_kwh).to_list(), abs=1e-3)
    return run.rows("energy_bids").filter(pl.col("start").dt.hour() == 3)


def test_with_no_time_at_all_the_last_plan_is_carried_on_and_the_tracker_delivers(tmp_path):
    replay_hour(site(tmp_path), at(1))
    for hour in (2, 3):
        replay_hour(own := site(tmp_path, **NO_TIME), at(hour))
    assert delivered_and_bid(own).is_empty()
    assert (
        "The last plan is carried on"
        in own.settlement(DAY).rows("flags").filter(kind="out_of_time")["message"][0]
    )


def test_hardware_has_no_tracker_so_an_order_that_the_last_plan_lacks_is_flagged_as_short(tmp_path):
    replay_hour(site(tmp_path), at(1))
    run = site(tmp_path, **NO_TIME).hourly(at(2))
    run = replace(run, plant=BridgedPlant(run.site))
    steps.listen(run), steps.observe(run)
    flags = {flag.kind: flag.message for flag in steps.reschedule(run).flags}
    ordered_kwh = run.rows("activations")["energy_kwh"].sum()
    assert ordered_kwh > 1 and flags["shortfall"].startswith(f"{ordered_kwh:.3f} kWh")
    assert "tracker" not in flags["out_of_time"]


def test_a_full_plan_that_does_not_finish_gives_way_to_a_coarser_one(tmp_path, monkeypatch):
    replay_hour(own := site(tmp_path), at(1))
    monkeypatch.setattr(core, "_FULL_PLAN_SHARE", 0)
    for hour in (2, 3):
        replay_hour(own, at(hour))
    assert delivered_and_bid(own).is_empty()
    assert "A coarser plan" in own.settlement(DAY).rows("flags").filter(kind="out_of_time")["message"][0]


def test_a_plan_that_is_valid_when_time_is_up_is_used_and_flagged(tmp_path, monkeypatch):
    def late(problem, commitments, budget, *rest, **named):
        return reschedule(problem, commitments, Budget(60), *rest, **named)

    monkeypatch.setattr(core, "reschedule", late)
    replay_hour(own := site(tmp_path, **NO_TIME), at(1))
    run = own.settlement(DAY)
    assert "best plan so far" in run.rows("flags").filter(kind="out_of_time")["message"].item()
    assert len(run.rows("energy_bids"))


def test_a_site_that_was_never_rescheduled_carries_on_its_day_ahead_plan(tmp_path):
    night = {"bands": [{"start": "00:00", "end": "02:00", "value": 0.1}], "otherwise": 0.3}
    member = home(car(soc_end=0.7), pv(1))
    own = runs(
        write_site(tmp_path / "site", fields(member, tariff={"buy": night}, control=NO_TIME)),
        tmp_path / "out",
    )
    replay_hour(own, at(0))
    run = own.settlement(DAY)
    assert run.rows("states")["day_end_kwh"].item() >= 28 - 1e-6
    assert run.rows("dispatch").filter(asset="pv")["power_kw"].to_list() == pytest.approx([-1] * 96)


def test_a_reserve_offer_that_runs_out_of_time_says_so(tmp_path, monkeypatch):
    plan_day(run := site(tmp_path).day_ahead(DAY), "offer")
    monkeypatch.setattr(reserve_step, "budget", lambda _: Budget(0))
    assert not reserve_step.offer_reserve(run).kw["up"].any()
    send(run, "reserve")
    assert run.rows("flags")["kind"].to_list() == ["out_of_time"]
