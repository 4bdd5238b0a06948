"""Who pays what, from the site file to the bill."""

import json
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import flexops
from flexops.core.basis import Mode
from flexops.ledger.entry import Kind
from flexops.pipeline.replay.days import replay_rest_of_day
from flexops.pipeline.replay.late_data import settle_late_days
from flexops.pipeline.settlement.bills import settle
from flexops.pipeline.settlement.closing import close_day, day_as_run
from flexops.pipeline.settlement.versions import versions_of
from flexops.pipeline.wording import describe
from tests.runs import operate_live, plan_live, runs, sandbox_of, settled
from tests.sites import DAY, PAST, at, battery, car, fields, home, hourly, pv, recorded, reserve, tank, window

pytestmark = pytest.mark.slow

NEXT = DAY + timedelta(1)
SHORT = {"control": {"horizon_hours": 3}}
NIGHT = {"bands": [{"start": "00:00", "end": "06:00", "value": 0.1}], "otherwise": 0.3}


def week_then(usual, *days):
    return np.concatenate([np.full(PAST, float(usual)), *days])


def by_member(bills, column, **chosen):
    return dict(bills.filter(**chosen).select("member", column).rows())


def curve_income(run):
    """Of a live day on which the buyer took a curve, activated it, and got it all. It pays 0.15 a kWh."""
    result = run.rows("results").row(0, named=True)
    assert run.rows("receipts").filter(product="curves")["status"].to_list() == ["accepted"]
    assert result["called_kwh"] > 1 and result["delivered_kwh"] == pytest.approx(result["called_kwh"])
    assert result["income_eur"] == pytest.approx(0.15 * result["called_kwh"])
    return result["income_eur"]


SOLD_OR_NOT = pytest.mark.parametrize("is_sold", [False, True])


def random_site(seed):
    rng, hours = np.random.default_rng(seed), PAST + 48
    spot = rng.uniform(0.02, 0.2, hours)
    series = {"spot": spot, "need": rng.choice([-1.0, 0, 1], hours), "sun": np.tile(hourly(h9_16=3), 9)}
    series |= {"up": spot + rng.exponential(0.4, hours), "down": spot - rng.exponential(0.1, hours)}
    trip = {"leave": "08:00", "back": "17:00", "kwh": 8}
    kinds = [
        [battery(charge_efficiency=0.9, wear_eur_per_kwh=0.02), pv("sun")],
        [car(trips=[trip])],
        [tank(draws=[{"at": "07:00", "litres": 90}], loss_w_per_k=2)],
        [],
    ]
    members = [home(battery(capacity_kwh=30, wear_eur_per_kwh=rng.uniform(0, 0.03)), id="owner")]
    for name in "ab":
        series[f"{name}_load"] = rng.uniform(0.2, 2, hours)
        members.append(home(*kinds[rng.integers(4)], id=name, load_kw=f"{name}_load"))
        if rng.random() < 0.6:
            series[f"{name}_meter"] = series[f"{name}_load"] + 5 * (rng.random(hours) < 0.1)
            members[-1] |= {"meter": f"{name}_meter", "tariff": {"buy": rng.uniform(0.15, 0.3)}}
    prices = {"reference_price": "spot", "up_price": "up", "down_price": "down", "direction": "need"}
    quarterly = {"period_minutes": 15, "baseline": "gate", "imbalance_price": "spot"}
    top = {"reserve": reserve(**prices, **quarterly if seed % 2 else {}, capacity_price=0.03)}
    top |= {"flexibility": {"windows": [window(18, 20, "up")]}} if seed % 3 == 0 else {}
    top |= {"pool": {"price": 0.1, "fee": 0.01}} if rng.random() < 0.5 else {}
    return fields(
        *members, tariff={"buy": {"series": "spot", "add": 0.1}, "sell": "spot"}, **SHORT, **top
    ), series


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.lengthy) for seed in (0, 2))])
def test_on_random_sites_nobody_is_worse_off_than_under_none_on_a_day_with_a_gain(tmp_path, seed):
    site, series = random_site(seed)
    found = flexops.backtest(recorded(tmp_path / "site", site, **series), DAY, NEXT, out=tmp_path / "out")
    assert found.results["gain_eur"].max() > 0.5
    for day in (DAY, NEXT):
        none, firm = (found.bills.filter(day=day, strategy=name) for name in ("none", "firm"))
        result = found.results.filter(day=day, strategy="firm").row(0, named=True)
        better = (
            none["bill_eur"]
            + none["own_cost_eur"]
            - firm["bill_eur"]
            - firm["own_cost_eur"]
            + firm["stored_eur"]
            # Each values what is in store by its own next plan, and the pool's credit follows that.
            - (firm["pool_credit_eur"] - none["pool_credit_eur"])
        )
        assert firm["gain_eur"].to_list() == pytest.approx(better.to_list(), abs=0.01)
        assert (firm["gain_eur"].min() >= 0) if result["gain_eur"] >= 0 else (firm["gain_eur"].max() <= 0.01)
        owed = result["retail_eur"] + result["fee_eur"] - result["income_eur"]
        assert firm["bill_eur"].sum() == pytest.approx(owed, abs=0.00501)
        assert firm["gain_eur"].sum() == pytest.approx(
            found.backtest.filter(day=day, strategy="firm")["gain_eur"].item()
        )

    # Over both days, only what is left at the end is valued.
    cost = dict(found.backtest.group_by("strategy").agg(pl.sum("net_cost_eur")).rows())
    left = f"SELECT sum((closing - reference_closing) * closing_price) FROM holdings WHERE day = '{NEXT}'"
    expected = cost["none"] - cost["firm"] + flexops.query(tmp_path / "out", left).item()
    assert found.backtest["gain_eur"].sum() == pytest.approx(expected, abs=0.03)


def test_a_members_own_use_is_its_own_cost(tmp_path):
    members = (
        home(battery(), id="owner"),
        home(id="sauna", load_kw=1, meter="meter"),
        home(id="idle", load_kw=1),
    )
    site = fields(*members, reserve=reserve(), **SHORT)
    folder = recorded(tmp_path / "site", site, meter=week_then(1, hourly(1, h18_20=11)))
    bills = flexops.backtest(folder, DAY, DAY, strategies=["firm"]).bills
    paid, gained = by_member(bills, "bill_eur"), by_member(bills, "gain_eur")
    assert by_member(bills, "reference_eur")["sauna"] == pytest.approx(8.8)
    assert paid["sauna"] - paid["idle"] == pytest.approx(4, abs=0.011)
    assert min(gained.values()) > 0
    assert paid["idle"] < 4.8


def test_what_the_owner_earns_by_rescheduling_is_not_shared(tmp_path):
    # The day's peak comes in the morning, as the plan of the day before could not know.
    members = (
        home(battery(soc_start=0, power_kw=10, wear_eur_per_kwh=0.01), id="owner"),
        home(id="idle", load_kw=1),
    )
    site = fields(
        *members,
        tariff={"buy": "spot", "sell": "spot"},
        reserve=reserve(capacity_price=0.001, baseline="gate"),
    )
    usual = hourly(0.05, h18=0.3)
    spot = np.concatenate([np.tile(usual, 7), hourly(0.05, h8=0.3), usual])
    found = flexops.backtest(recorded(tmp_path / "site", site, {"known": "14:00"}, spot=spot), DAY, DAY)
    assert by_member(found.bills, "bill_eur", strategy="none")["owner"] == -2.5
    assert by_member(found.bills, "bill_eur", strategy="firm")["owner"] <= -2.5
    none, firm = found.backtest.to_dicts()
    assert firm["gain_eur"] == pytest.approx(none["net_cost_eur"] - firm["net_cost_eur"], abs=0.02)
    assert none["scheduling_eur"] == 2.4


@pytest.mark.lengthy
def test_settlement_goes_through_exactly_the_states_that_the_hourly_runs_kept(tmp_path):
    """A billionth of a kWh is enough for the reference to take another plan than the strategy none."""
    lossy = battery(charge_efficiency=0.93, discharge_efficiency=0.97, loss_per_hour=0.003)
    run = settled(runs(recorded(tmp_path / "site", fields(home(lossy, load_kw=0.37))), tmp_path / "out"))
    began_in = day_as_run(run, versions_of(run)).began_in
    assert [state["home", "battery"]["stored_kwh"] for state in began_in.values()] == (
        run.rows("states")["stored_kwh"].to_list()
    )


def test_a_backfill_carries_the_reference_from_day_to_day_as_a_backtest_does(tmp_path):
    """Even to a day that was backfilled before the day before it."""
    site, series = random_site(1)
    folder = recorded(tmp_path / "site", site, **series)
    bills = flexops.backtest(folder, DAY, NEXT, strategies=["firm"]).bills.filter(day=NEXT)
    *_, run = (settled(runs(folder, tmp_path / "out"), day) for day in (NEXT, DAY, NEXT))
    assert (run.rows("holdings")["opening"] - run.rows("holdings")["reference_opening"]).abs().max() > 1
    assert_frame_equal(run.rows("bills"), bills.drop("strategy", "day"), abs_tol=1e-6)


@SOLD_OR_NOT
def test_a_live_meter_is_billed_as_read_and_a_trip_that_no_plan_knew_of_is_not_refunded(tmp_path, is_sold):
    """The car loses 12 kWh at noon, and is filled again. Only what the seller's battery earns is shared."""
    members = (
        home(car(soc_end=0.5), id="driver", meter="meter"),
        home(id="idle", load_kw=1),
        home(battery(soc_start=1, soc_end=1), id="seller", load_kw=5, meter="sellers"),
    )
    control = {"control": {"state": {"path": "now.json"}}}
    site = fields(*members, flexibility={"windows": [window(20, 22, "up")]}, **control)
    sellers = week_then(5, 5 + is_sold * hourly(h20_22=-5, h22_24=5))
    folder = recorded(tmp_path / "site", site, meter=week_then(0, hourly(h14_17=4, h19=5)), sellers=sellers)

    def report(hour):
        kwh = {12: 8, 14: 8, 15: 12}.get(hour, 20)
        row = {"member": "driver", "asset": "car", "time": at(hour).isoformat(), "stored_kwh": kwh}
        (folder / "now.json").write_text(json.dumps([row]))

    own = runs(folder, tmp_path / "out", Mode.LIVE)
    with sandbox_of(folder):
        if is_sold:
            plan_live(own)
        operate_live(own, (0, 12, 14, 15, 17), report)
        run = settled(own)
    assert run.rows("dispatch").filter(asset="car")["setpoint_kw"].sum() / 4 == pytest.approx(12)
    # Half of the 1.50 EUR goes to the three equally.
    share = curve_income(run) / 6 if is_sold else 0
    assert run.rows("bills")["member", "bill_eur", "gain_eur"].rows()[:2] == [
        ("driver", pytest.approx(3.4 - share), pytest.approx(0.25 * is_sold)),
        ("idle", pytest.approx(4.8 - share), pytest.approx(0.25 * is_sold)),
    ]


def test_the_reference_of_a_live_meter_is_that_meter_less_what_flexibility_changed(tmp_path):
    site = fields(home(battery(), load_kw=6, meter="meter"), flexibility={"windows": [window(18, 20, "up")]})
    folder = recorded(tmp_path / "site", site, meter=week_then(6, hourly(6, h3=9, h23=4)))
    operate_live(own := runs(folder, tmp_path / "out", Mode.LIVE), [0])
    (plan,), again = own.ledger.day(DAY).reschedules, own.hourly(at(0))
    tables = {table: again.rows_of(plan, table) for table in plan.tables}
    last_hour = pl.when(pl.col("start") >= at(23)).then(-2).otherwise(0)
    tables["dispatch"] = tables["dispatch"].with_columns(setpoint_kw=last_hour)
    again.append(Kind.RESCHEDULE, tables, again.record().behind(plan), start=plan.start, end=plan.end)
    run = settled(own)
    assert run.rows("reference")["net_kw"].to_list() == pytest.approx(np.repeat(hourly(6, h3=9), 4))
    # It saved 2 kWh at 0.20, and its battery lacks as much.
    assert run.rows("bills")["bill_eur", "stored_eur", "gain_eur"].row(0) == pytest.approx((29, -0.4, 0))


def test_a_curve_that_a_live_meter_delivered_is_paid_and_its_reference_is_the_meter_without_it(tmp_path):
    """The battery gives its 10 kWh from 20:00, and has two hours left to take them back."""
    member = home(battery(soc_start=1, soc_end=1), load_kw=6, meter="meter")
    site = fields(member, flexibility={"windows": [window(20, 22, "up")]})
    folder = recorded(tmp_path / "site", site, meter=week_then(6, hourly(6, h3=9, h20_22=1, h22_24=11)))
    with sandbox_of(folder):
        plan_live(own := runs(folder, tmp_path / "out", Mode.LIVE))
        operate_live(own, (0, 20))
        run = settled(own)
    assert curve_income(run) == pytest.approx(1.5)
    assert run.rows("reference")["net_kw"].to_list() == pytest.approx(np.repeat(hourly(6, h3=9), 4))
    assert run.rows("bills")["bill_eur", "gain_eur"].row(0) == pytest.approx((147 * 0.2 - 1.5, 1.5))


LOAD = hourly(1, h6_9=4, h17_21=5)


def household(folder, *days, source=None):
    members = home(battery(charge_efficiency=0.9), load_kw="load"), home(id="other", load_kw=1)
    return recorded(
        folder, fields(*members, tariff={"buy": NIGHT}, **SHORT), source, load=week_then(1, *days)
    )


def test_live_days_whose_load_came_late_are_settled_again_by_themselves(tmp_path):
    site = fields(home(load_kw="load"), home(id="other", load_kw=1))
    own = runs(folder := recorded(tmp_path / "site", site, load=week_then(1)), tmp_path / "out", Mode.LIVE)
    operate_live(own, (0, 12, 23))
    run = settled(own)
    assert run.rows("results")["retail_eur", "provisional", "basis"].row(0) == (
        pytest.approx(9.6),
        True,
        "live",
    )
    assert settle_late_days(own, NEXT).days == []

    recorded(folder, site, load=week_then(1, LOAD))
    assert describe(settle_late_days(own, NEXT)) == f"Settled again: {DAY}."
    assert run.rows("results")["retail_eur", "provisional"].row(0) == (pytest.approx(0.2 * (49 + 24)), False)
    assert run.rows("bill_changes")["member", "previous_bill_eur", "bill_eur"].rows() == [("home", 4.8, 9.8)]
    assert "changed the bills by +5.00 EUR" in run.store.read_page("day", *run.place)
    assert settle_late_days(own, NEXT).days == []
    assert len(settled(own).rows("bill_changes")) == 1


def test_a_damaged_day_keeps_no_other_from_being_settled_again(tmp_path):
    site, later = fields(home(load_kw="load"), **SHORT), DAY + timedelta(3)
    own = runs(folder := recorded(tmp_path / "site", site, load=week_then(1)), tmp_path / "out", Mode.LIVE)
    operate_live(own, (0, 72))
    settled(own), settled(own, later)
    for file in tmp_path.glob(f"out/ledger/*/day={DAY}/*.zip"):
        file.write_bytes(file.read_bytes()[:50])
    recorded(folder, site, load=week_then(1, *[LOAD] * 4))
    again = settle_late_days(own, later + timedelta(1))
    assert again.days == [later]
    assert [f"{file.parent}/" in flag.message for flag in again.flags] == [True]


def test_a_day_is_settled_again_on_its_own_members_and_tariff_and_never_on_less_data(tmp_path):
    site = fields(home(load_kw="load"), home(id="leaver", load_kw="load", meter="meter"))
    folder = recorded(
        tmp_path / "site",
        site,
        load=week_then(1, np.full(24, np.nan)),
        meter=week_then(1, hourly(np.nan, h0_8=4)),
    )
    operate_live(runs(folder, tmp_path / "out", Mode.LIVE), [0])
    run = settled(runs(folder, tmp_path / "out", Mode.LIVE))

    since = fields(home(load_kw="load"), home(id="joiner", load_kw=3), tariff={"buy": 0.5})
    recorded(folder, since, load=week_then(1, LOAD), meter=week_then(1, hourly(1, h0_8=np.nan)))
    (flag,) = settle_late_days(runs(folder, tmp_path / "out", Mode.LIVE), NEXT).flags
    assert "values of meter that the sources no longer hold" in flag.message
    assert by_member(run.rows("bills"), "bill_eur") == {"home": 4.8, "leaver": 9.6}

    recorded(folder, since, load=week_then(1, LOAD), meter=week_then(1, hourly(1, h0_8=4)))
    settle_late_days(own := runs(folder, tmp_path / "out", Mode.LIVE), NEXT)
    assert by_member(run.rows("bills"), "bill_eur") == {"home": 9.8, "leaver": 9.6}

    changes = (
        settled(own, current_site=True)
        .rows("bill_changes")
        .tail(3)["member", "previous_bill_eur", "bill_eur"]
    )
    assert changes.rows() == [("home", 9.8, 24.5), ("joiner", 0, 36), ("leaver", 9.6, 0)]


def assert_only_income_is_shared(run, is_sold):
    """The owner delivers at no cost. It gets half for that, and the other half goes to the two equally."""
    income, bills = curve_income(run) if is_sold else 0, run.rows("bills")
    shares = {"idle": income / 4, "owner": 3 * income / 4}
    assert by_member(bills, "flexibility_eur") == pytest.approx(shares, abs=1e-6)
    assert by_member(bills, "gain_eur") == pytest.approx(shares, abs=0.01 * is_sold)


@SOLD_OR_NOT
def test_late_load_and_a_car_bought_at_noon_cost_a_neighbour_nothing(tmp_path, is_sold):
    def write(*assets, load):
        members = home(battery(soc_start=0), *assets, id="owner", load_kw="load"), home(id="idle", load_kw=1)
        site = fields(*members, tariff={"buy": NIGHT}, flexibility={"windows": [window(2, 4, "down")]})
        return runs(recorded(tmp_path / "site", site, load=week_then(1, load)), tmp_path / "out", Mode.LIVE)

    own = write(load=np.full(24, np.nan))
    with sandbox_of(tmp_path / "site"):
        if is_sold:
            plan_live(own)
        operate_live(own, (0, 6))
        operate_live(write(car(soc_end=0.9), load=np.full(24, np.nan)), (12, 18))
        run = settled(write(car(soc_end=0.9), load=LOAD))
    assert_only_income_is_shared(run, is_sold)
    idle = run.rows("bills").row(0, named=True)
    assert idle["bill_eur"] + idle["gain_eur"] == pytest.approx(6 * 0.1 + 18 * 0.3)


def test_a_day_that_was_only_planned_keeps_its_tariff_and_converts_its_unit_once(tmp_path):
    site = fields(home(load_kw={"series": "load", "scale": 0.001}))
    folder = recorded(tmp_path / "site", site, load=1000 * week_then(1))
    with sandbox_of(folder):
        plan_live(runs(folder, tmp_path / "out", Mode.LIVE))
    since = fields(home(load_kw="load"), tariff={"buy": 0.5})
    recorded(folder, since, {"unit": "W"}, load=1000 * week_then(1, LOAD))
    assert settled(runs(folder, tmp_path / "out", Mode.LIVE)).rows("bills")["bill_eur"].item() == 9.8

    recorded(folder, fields(home(load_kw="use")), use=week_then(1, LOAD))
    with pytest.raises(flexops.InputError, match=r"site file as it was run.*current_site.*series load"):
        settled(runs(folder, tmp_path / "out", Mode.LIVE))


def test_a_member_who_joins_during_a_day_is_flagged_and_billed_from_then(tmp_path):
    for hour, members in ((0, [home(load_kw=1)]), (22, [home(load_kw=1), home(id="joiner", load_kw=1)])):
        own = runs(recorded(tmp_path / "site", fields(*members, **SHORT)), tmp_path / "out", Mode.LIVE)
        operate_live(own, [hour])
    run = settled(own)
    assert "joiner joined or left" in run.rows("flags").filter(kind="members_changed")["message"].item()
    assert by_member(run.rows("bills"), "bill_eur") == {"home": 4.8, "joiner": 0.4}


@SOLD_OR_NOT
def test_neither_late_prices_nor_an_outage_count_against_flexibility(tmp_path, is_sold):
    members = home(battery(soc_start=0), id="owner"), home(id="idle", load_kw=1)
    top = {"tariff": {"buy": "spot", "sell": "spot"}, "flexibility": {"windows": [window(2, 4, "down")]}}
    site, usual = fields(*members, **top), np.tile(hourly(0.06, h0_6=0.05, h18_20=0.3), 7)
    folder = recorded(tmp_path / "site", site, {"known": "14:00"}, spot=usual)
    own = runs(folder, tmp_path / "out", Mode.LIVE)
    with sandbox_of(folder):
        if is_sold:
            plan_live(own)
        operate_live(own, (0, 6, 36))
        real = np.concatenate([usual, hourly(0.05, h9=0.5), hourly(0.05, h7=0.5)])
        recorded(folder, site, {"known": "14:00"}, spot=real)
        assert_only_income_is_shared(settled(own), is_sold)
        assert_only_income_is_shared(settled(own, NEXT), is_sold=False)


@pytest.mark.lengthy
def test_a_backtest_gives_the_same_whatever_an_earlier_one_left_in_its_folder(tmp_path):
    def cost(capacity_kwh, first, out, last=NEXT):
        site = fields(home(battery(capacity_kwh=capacity_kwh), load_kw=2), tariff={"buy": NIGHT}, **SHORT)
        found = flexops.backtest(recorded(tmp_path / "site", site), first, last, strategies=["firm"], out=out)
        return found.backtest["net_cost_eur"].to_list()

    both = cost(100, DAY, tmp_path / "used")
    assert cost(10, NEXT, tmp_path / "used") == pytest.approx(cost(10, NEXT, tmp_path / "new"))
    assert cost(100, DAY, tmp_path / "used") == pytest.approx(both)
    later = NEXT + timedelta(2)
    assert cost(100, later, tmp_path / "used", later) == pytest.approx(both[:1])


@pytest.mark.lengthy
def test_replayed_days_that_are_settled_again_give_what_timely_data_would_have(tmp_path):
    timely = runs(household(tmp_path / "timely", LOAD, LOAD), tmp_path / "timely/out")
    late = runs(household(tmp_path / "late", np.full(24, np.nan), LOAD), tmp_path / "late/out")
    for own in (timely, late):
        first, second = (settled(own, day) for day in (DAY, NEXT))
    assert [run.rows("results")["provisional"].item() for run in (first, second)] == [True, True]

    household(tmp_path / "late", LOAD, LOAD)
    live = runs(tmp_path / "late", tmp_path / "late/out", Mode.LIVE)
    assert settle_late_days(live, NEXT + timedelta(1)).days == [DAY, NEXT]
    for day in (DAY, NEXT):
        ours, theirs = (own.settlement(day).rows("bills") for own in (late, timely))
        assert_frame_equal(ours, theirs, abs_tol=1e-6)


def test_a_late_source_blinds_the_plans_and_not_the_bills(tmp_path):
    folder = household(tmp_path / "site", LOAD, source={"delay_hours": 36})
    own = runs(folder, tmp_path / "out")
    known = own.hourly(at(0)).feed.forecast(own.site.quarters(DAY - timedelta(2))).unknown["load"]
    assert known.tolist() == [False] * 48 + [True] * 48
    run = settled(own)
    assert run.rows("meter_outlook").filter(member="home", start=at(19))["net_kw"].item() == pytest.approx(1)
    assert run.rows("readings").filter(member="home", start=at(19))["net_kw"].item() > 4
    assert not run.rows("results")["provisional"].item()


def test_nothing_but_a_live_run_replaces_a_live_days_plan(tmp_path, flexops):
    folder, out = recorded(tmp_path / "site", fields(home(load_kw=1))), tmp_path / "out"
    with sandbox_of(folder):
        plan_live(runs(folder, out, Mode.LIVE))
    before = {file: file.read_bytes() for file in out.rglob("*.parquet")}
    for command in (("plan", "--day", DAY), ("backtest", "--from", DAY, "--to", DAY)):
        done = flexops(command[0], folder, *command[1:], "--out", out)
        assert (done.status, "as it was run live" in done.err) == (2, True)
    replay = runs(folder, out)
    assert replay_rest_of_day(replay, DAY).hours == 0
    for step in (close_day, settle):
        with pytest.raises(Exception, match="only a live run"):
            step(replay.settlement(DAY))
    assert {file: file.read_bytes() for file in out.rglob("*.parquet")} == before


def test_a_months_bills_keep_their_bases_apart(tmp_path, monkeypatch):
    """Each day the battery covers the load from 20:00 to 22:00, and is full again by midnight."""
    member = home(battery(capacity_kwh=2, soc_start=1, soc_end=1), load_kw=1)
    site = fields(
        member, flexibility={"windows": [window(20, 22, "up")]}, sandbox={"curve_price": 0.15}, **SHORT
    )
    folder, out = recorded(tmp_path / "site", site), tmp_path / "out"
    settled(runs(folder, out), DAY - timedelta(5))

    def traded(days_later):
        plan_live(own := runs(folder, out, Mode.LIVE), day := DAY + timedelta(days_later))
        operate_live(own, [24 * days_later + hour for hour in (19, 21)])
        run = settled(own, day)
        assert curve_income(run) == pytest.approx(0.3)
        return run

    with sandbox_of(folder) as sandbox:
        assert "sandbox, so no money is due" in describe(settle(traded(0)))
        monkeypatch.setenv("FLEXOPS_BSP_TOKEN", sandbox.token)
        recorded(folder, site | {"market": {"url": sandbox.url}})
        traded(3)
    found = flexops.query(out, "SELECT basis, days, bought_kwh, bill_eur FROM monthly_bills ORDER BY 1")
    assert found.rows() == [(basis, 1, 24, 4.8 - 0.3) for basis in ("live", "replay", "sandbox")]


def test_a_car_that_filled_itself_unmanaged_is_no_gain_of_scheduling(tmp_path):
    """Its 20 kWh cost 0.20 each, as they would on any later day."""
    site = fields(home(car(soc_start=0.5, soc_end=0.5)), tariff={"buy": 0.2}, **SHORT)
    found = flexops.backtest(recorded(tmp_path / "site", site), DAY, DAY, out=tmp_path / "out")
    assert flexops.query(tmp_path / "out/strategies/unmanaged", "SELECT retail_eur FROM bills").item() > 3.99
    assert found.backtest["scheduling_eur"].to_list() == pytest.approx([0] * len(found.backtest), abs=0.01)
