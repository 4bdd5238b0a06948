import json
from contextlib import nullcontext
from datetime import date

import polars as pl
import pytest
import time_machine

from flexops.core.basis import Mode
from flexops.core.time import DAY as ONE_DAY
from flexops.market.outbox import SendStatus
from flexops.pipeline.day_ahead.plan_day import plan_day
from flexops.pipeline.hourly import steps
from flexops.pipeline.replay import days as replay
from flexops.pipeline.settlement.bills import settle
from flexops.pipeline.settlement.closing import close_day
from tests.runs import runs, sandbox_of
from tests.sites import DAY, at, battery, fields, home, hourly, recorded, reserve, window, write_site

pytestmark = pytest.mark.slow

STORE = battery(capacity_kwh=40, wear_eur_per_kwh=0.02)


def site_in(tmp_path, **top):
    """A flat load and a flat price, with one upward spike at 02:00."""
    site = fields(home(STORE, load_kw=8), reserve=reserve(up_price="up", direction="direction"), **top)
    return write_site(tmp_path / "site", site, up=hourly(0.05, h2=0.55), direction=hourly(h2=1))


def hour(folder, number, mode=Mode.REPLAY):
    run = runs(folder, folder.parent / "out", mode).hourly(at(number))
    if mode is Mode.REPLAY:
        replay.plan_what_is_due(runs(folder, run.store.root), run.at)
    with time_machine.travel(run.at) if mode is Mode.LIVE else nullcontext():
        steps.listen(run), steps.observe(run), steps.reschedule(run)
    return run


def table(run, name):
    return run.store.read(name, *run.place)


def test_a_call_travels_from_the_sandbox_to_the_battery_and_a_dead_bsp_is_flagged(tmp_path, monkeypatch):
    folder = site_in(tmp_path)
    with sandbox_of(folder) as sandbox:
        *_, sent = plan_day(runs(folder, tmp_path / "out", Mode.REHEARSAL).day_ahead(DAY))
        assert sent.status is SendStatus.ACCEPTED
        assert steps.bid(hour(folder, 1, Mode.REHEARSAL)).status is SendStatus.ACCEPTED
        run = hour(folder, 2, Mode.REHEARSAL)
    assert table(run, "dispatch").filter(start=at(2))["setpoint_kw"].item() == pytest.approx(-5)

    for name, value in sandbox.environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("time.sleep", lambda _: None)
    run = hour(folder, 2, Mode.REHEARSAL)
    assert table(run, "flags")["kind"].to_list() == ["bsp_unreachable"]
    # The order that was heard stands, and the next quarter-hour's was not yet given.
    assert table(run, "dispatch").filter(start=at(2))["setpoint_kw"].item() == pytest.approx(-5)
    assert table(run, "dispatch").filter(start=at(2.25))["setpoint_kw"].item() == pytest.approx(0)
    assert steps.bid(hour(folder, 2.5, Mode.REHEARSAL)) is None


def test_damaged_flags_and_solves_stop_no_hourly_run_and_are_published_again(tmp_path):
    folder = site_in(tmp_path)
    solves = table(hour(folder, 1), "solves")
    for name in ("flags", "solves"):
        (file := tmp_path / f"out/{name}/site=test/day={DAY}/data.parquet").parent.mkdir(
            parents=True, exist_ok=True
        )
        file.write_bytes(b"PAR1 cut short")
    run = hour(folder, 3)
    assert table(run, "outlook")["planned_at"].max() == at(3)
    assert table(run, "flags")["at", "kind"].rows() == [(at(3), "missed_hour")]
    assert len(solves) and table(run, "solves")[: len(solves)].equals(solves)


def test_after_a_missed_hour_the_old_set_points_have_run_on_and_that_is_flagged(tmp_path):
    folder = site_in(tmp_path, flexibility={"windows": [window(4, 6, "up")]}, sandbox={"curve_price": 0.15})
    planned = table(hour(folder, 3), "dispatch").filter(start=at(6.75))["stored_kwh"].item()
    run = hour(folder, 7)
    assert table(run, "states").filter(at=at(7))["stored_kwh"].item() == pytest.approx(planned)
    assert table(run, "readings").filter(start=at(5))["net_kw"].item() == pytest.approx(8 - 5)
    assert table(run, "flags")["kind"].to_list() == ["missed_hour"]


def test_a_run_that_starts_after_the_bid_gate_says_so_and_a_sites_very_first_only_in_a_note(tmp_path):
    folder = site_in(tmp_path)
    hour(folder, 3.25)
    flags = table(hour(folder, 4.25), "flags").sort("at")
    assert flags.select("kind", "minor").rows() == [("missed_bids", True), ("missed_bids", False)]


@pytest.mark.parametrize(("days_of_load", "kinds"), [(3, ["old_data"]), (5, [])])
def test_a_run_goes_on_with_data_that_is_too_old_and_says_so(tmp_path, days_of_load, kinds):
    """The file begins a week before the day."""
    site = fields(home(STORE, load_kw="load"), repair={"max_age_days": 3})
    folder = recorded(tmp_path / "site", site, load=[1, 2, 3] * 8 * days_of_load)
    run = hour(folder, 3, Mode.LIVE)
    assert run.rows("flags")["kind"].to_list() == kinds
    assert table(run, "outlook")["planned_at"].max() == at(3)


def test_a_measured_state_is_used_as_it_is_and_a_missing_one_is_predicted_never_zero(tmp_path):
    folder = write_site(
        tmp_path / "site", fields(home(battery(soc_min=0.2)), control={"state": {"path": "now.json"}})
    )
    reading = {"member": "home", "asset": "battery", "time": at(5).isoformat(), "soc": 0.05}
    (folder / "now.json").write_text(json.dumps([reading]))
    hour(folder, 5, Mode.LIVE)
    run = hour(folder, 6, Mode.LIVE)
    measured, predicted = table(run, "states")["origin", "stored_kwh"].rows()
    assert measured == ("measured", 0.5)
    assert predicted[0] == "predicted"
    assert predicted[1] >= 2 - 1e-4
    assert set(table(run, "flags")["kind"]) == {"limit", "missing_reading"}


def test_a_replay_leaves_a_live_day_as_it_was(tmp_path):
    folder = site_in(tmp_path)
    before = table(hour(folder, 5, Mode.LIVE), "outlook")
    assert table(hour(folder, 5), "outlook").equals(before)


def test_stores_are_not_emptied_at_midnight_and_tomorrow_starts_from_what_today_leaves(tmp_path):
    # Power is cheap from 22:00 and dear in the morning, so the battery should meet midnight full.
    night = {"bands": [{"start": "22:00", "end": "24:00", "value": 0.1}], "otherwise": 0.3}
    run = hour(write_site(tmp_path / "site", fields(home(battery(), load_kw=8), tariff={"buy": night})), 8)
    plan_day(tomorrow := runs(run.site.file, run.store.root).day_ahead(DAY + ONE_DAY))
    assert table(tomorrow, "start_state")["stored_kwh"].item() == pytest.approx(10)


def test_a_day_with_one_call_earns_what_hand_arithmetic_says(tmp_path):
    run = runs(site_in(tmp_path), tmp_path / "out").settlement(DAY)
    replay.replay_rest_of_day(runs(run.site.file, run.store.root), DAY)
    close_day(run)
    result = settle(run)
    assert (result.called_kwh, result.delivered_kwh) == pytest.approx((5, 5))
    # No run preceded midnight, so the first hour was neither bid nor offered.
    assert result.income_eur == pytest.approx(23 * 10 * 0.01 + 5 * 0.5)


@pytest.mark.parametrize(
    ("day", "hours"),
    [pytest.param(date(2024, 3, 31), 23, marks=pytest.mark.lengthy), (date(2024, 10, 27), 25)],
)
def test_a_day_with_a_clock_change_is_run_and_settled_whole(tmp_path, day, hours):
    called = reserve(up_price=3, direction=1)
    site = fields(home(battery(capacity_kwh=400), load_kw=8), reserve=called, timezone="Europe/Berlin")
    run = runs(write_site(tmp_path / "site", site), tmp_path / "out").settlement(day)
    assert replay.replay_rest_of_day(runs(run.site.file, run.store.root), day).hours == hours
    close_day(run)
    assert settle(run).delivered_kwh == pytest.approx(5 * (hours - 1))
    assert (len(table(run, "reserve_offers")), len(table(run, "readings"))) == (hours, 4 * hours)
    assert table(run, "readings").select(pl.col("start").n_unique()).item() == 4 * hours
