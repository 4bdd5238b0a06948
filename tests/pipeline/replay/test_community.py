"""A community from its site file to its bills: dates, keys, owners, and nobody better off alone."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

import flexops
from flexops.core.errors import InputError
from flexops.core.time import DAY as ONE_DAY
from tests.ledger.days import edit, live
from tests.runs import operate_live, runs, settled
from tests.sites import DAY, PAST, at, battery, car, fields, home, hourly, pv, recorded, tank, window

pytestmark = pytest.mark.slow

NOON = "2024-05-15 12:00"
NIGHT = {"bands": [{"start": "00:00", "end": "06:00", "value": 0.1}], "otherwise": 0.3}
EVENING = {"bands": [{"start": "18:00", "end": "23:00", "value": 1}], "otherwise": 0}
SHORT = {"control": {"horizon_hours": 6}}


def backtest(tmp_path, site, days=1, **series):
    folder = recorded(tmp_path / "site", site, **series)
    return flexops.backtest(
        folder, DAY, DAY + (days - 1) * ONE_DAY, strategies=["firm"], out=tmp_path / "out"
    )


def by_member(bills, *columns):
    return {member: tuple(own) for member, *own in bills.select("member", pl.col(columns).round(4)).rows()}


def test_an_owner_who_serves_a_neighbour_below_cost_is_made_good_by_that_neighbour(tmp_path):
    """Five kWh cost the owner 0.50 and bring 0.25. Alone, the neighbour would pay 1.50."""
    members = (
        home(battery(soc_start=0, soc_end=0), id="owner"),
        home(id="flat", load_kw=EVENING),
        home(id="idle"),
    )
    site = fields(*members, tariff={"buy": NIGHT}, pool={"price": 0.05}, control={"horizon_hours": 24})
    bills = backtest(tmp_path, site).bills
    assert by_member(bills, "pool_eur", "pool_credit_eur", "bill_eur", "alone_bill_eur", "pool_gain_eur") == {
        "flat": (0.25, -0.25, 0.5, 1.5, 1),
        "idle": (0, 0, 0, 0, 0),
        "owner": (-0.25, 0.25, 0, 0, 0),
    }
    backfilled = settled(runs(tmp_path / "site", tmp_path / "backfill")).rows("bills")
    assert_frame_equal(backfilled, bills.drop("strategy", "day"), abs_tol=1e-6)


def test_alone_a_battery_would_have_kept_its_energy_for_its_own_evening(tmp_path):
    """In the pool its 5 kWh spare a tariff of 0.50 and bring 0.10 each. Alone they would have spared 0.30."""
    members = (
        home(battery(soc_start=0.5, soc_end=0, grid_charge=False), id="owner", load_kw=EVENING),
        home(id="dear", load_kw=EVENING, tariff={"buy": 0.5}),
    )
    site = fields(*members, tariff={"buy": 0.3}, pool={"price": 0.1})
    bills = by_member(backtest(tmp_path, site).bills, "bill_eur", "alone_bill_eur")
    assert bills["owner"] == (0, 0) and bills["dear"][1] == 2.5 > bills["dear"][0]


def test_a_loss_that_a_day_cannot_make_good_is_made_good_on_the_next(tmp_path):
    """The key forces 1 kWh on which the roof loses 0.10. On the next day the flat gains 0.20 on another."""
    members = home(pv("sun", curtailable=False), id="roof"), home(id="flat", load_kw="sun")
    tariff = [{"buy": 0.1, "sell": 0.2}, {"from": "2024-05-16", "buy": 0.3, "sell": 0.1}]
    site = fields(*members, tariff=tariff, pool={"price": 0.1, "key": "proportional"}, **SHORT)
    bills = backtest(tmp_path, site, 2, sun=np.resize(hourly(h12=1), PAST + 72)).bills
    assert bills.filter(member="roof")["pool_gain_eur", "pool_owed_eur"].rows() == [
        (-0.1, approx(0.1)),
        (0.1, 0),
    ]
    assert bills.filter(member="flat")["bill_eur"].to_list() == [0.1, 0.2]


def test_one_who_leaves_is_still_paid_what_the_pool_owes_it(tmp_path):
    """Its 24 kWh cost 9.60 with the fee, and 7.20 alone. Next day the other gains 4.80 on the roof's 24."""
    roof = home(pv(1, curtailable=False), id="roof")
    members = (
        roof,
        home(id="a", load_kw=1, until="2024-05-16"),
        home(id="b", load_kw=1, **{"from": "2024-05-16"}),
    )
    pool = [{"price": 0.1, "fee": 0.3, "key": "proportional"}, {"from": "2024-05-16", "fee": 0}]
    bills = backtest(
        tmp_path, fields(*members, tariff={"buy": 0.3, "sell": 0.1}, pool=pool, **SHORT), 2
    ).bills
    assert bills.filter(member="a")["bill_eur", "pool_owed_eur"].rows() == [(9.6, approx(2.4)), (-2.4, 0)]
    assert bills.filter(member="b")["bill_eur", "alone_bill_eur"].rows() == [(4.8, 7.2)]


def test_what_the_pool_owes_a_shared_meter_it_owes_its_owners(tmp_path):
    hall = home(id="hall", load_kw=1, owners={"a": 0.5, "roof": 0.5})
    members = home(pv(1, curtailable=False), id="roof"), home(id="a"), hall
    pool = {"price": 0.1, "fee": 0.3, "key": "proportional"}
    bills = backtest(tmp_path, fields(*members, tariff={"buy": 0.3, "sell": 0.1}, pool=pool, **SHORT)).bills
    assert by_member(bills, "pool_owed_eur") == {"a": (1.2,), "hall": (0,), "roof": (1.2,)}


@pytest.mark.parametrize(("until", "bills"), [("11:00", (-0.1, -0.3, 0)), ("23:00", (-0.4, 0, 0))])
def test_a_roof_pays_whoever_owned_it_while_it_sold(tmp_path, until, bills):
    """It sells 1 kWh at 0.10 in each hour from 10:00 to 14:00. After a has left, its part stays."""
    roof = home(pv("sun"), id="roof", owners={"a": 1})
    members = home(id="a", until=f"2024-05-15 {until}"), roof, home(id="z")
    site = fields(*members, tariff={"buy": 0.3, "sell": 0.1}, **SHORT)
    found = backtest(tmp_path, site, sun=np.resize(hourly(h10_14=1), PAST + 48)).bills
    assert tuple(found["bill_eur"]) == approx(bills)


def test_a_month_that_is_backtested_in_parts_bears_its_peak_once(tmp_path, flexops):
    site = fields(home(load_kw=4), tariff={"buy": 0, "peak": {"price_per_kw": 10}}, **SHORT)
    folder, second = recorded(tmp_path / "site", site), DAY + ONE_DAY

    def billed(out, *days):
        for day in days:
            assert (
                flexops("backtest", folder, "--from", day, "--to", day, "--jobs", 1, "--out", out).status == 0
            )
        return flexops("bills", folder, "--month", "2024-05", "--out", out)

    assert "over 2 days: 40.00 EUR to pay" in billed(tmp_path / "a", DAY, second).out
    assert "Backtest the days in one go, from 2024-05-15" in billed(tmp_path / "b", second, DAY).err
    assert "2024-05-17 was replayed without the peak" in billed(tmp_path / "c", DAY, second + ONE_DAY).err
    edit(folder, members=[home(load_kw=6)])
    assert "2024-05-16 was replayed without the peak" in billed(tmp_path / "a", DAY).err


def test_owners_take_a_shared_batterys_gain_after_the_aggregators_part(tmp_path):
    """5 kWh earn 0.50 each. Of the 2.25 that the fee leaves, half is the battery's and half goes equally."""
    shared = home(battery(soc_start=1, soc_end=1), id="shared", load_kw=5, owners={"A": 0.6, "b": 0.4})
    flexibility = {"max_price": 1, "windows": [window(12, 13, "up")]}
    site = fields(
        shared,
        home(id="A"),
        home(id="b"),
        tariff={"buy": 0.2},
        flexibility=flexibility,
        billing={"fee_share": 0.1},
    )
    day = backtest(tmp_path, site)
    assert day.results["income_eur", "aggregator_eur", "gain_eur"].row(0) == approx((2.5, 0.25, 2.25))
    bills = by_member(day.bills, "shared_eur", "bill_eur", "gain_eur")
    assert bills["shared"] == (-22.5, 0, 0)
    assert bills["A"] == approx((13.5, 13.5 - 0.375, 0.9 + 0.375), abs=0.0051)
    assert bills["b"] == approx((9, 9 - 0.375, 0.6 + 0.375), abs=0.0051)


def test_import_and_export_cancel_within_the_hour(tmp_path):
    load = {"bands": [{"start": "12:00", "end": "12:30", "value": 4}], "otherwise": 0}
    sun = {"bands": [{"start": "12:30", "end": "13:00", "value": 3}], "otherwise": 0}
    members = (
        home(pv(sun, curtailable=False), id=f"m{m}", load_kw=load, tariff={"netting_minutes": m})
        for m in (30, 60)
    )
    assert by_member(backtest(tmp_path, fields(*members, **SHORT)).bills, "retail_eur") == {
        "m30": (0.325,),
        "m60": (0.1,),
    }


def test_members_and_cars_come_and_go_to_the_quarter_hour_while_the_rest_goes_on(tmp_path):
    bought = car(soc_start=0.25, soc_end=0.5, **{"from": "2024-05-16 18:00"})
    members = (
        home(bought, battery(soc_start=0.3, power_kw=0), id="stays"),
        home(tank(), id="leaves", load_kw=1, until="2024-05-15 10:15"),
        home(id="joins", load_kw=2, **{"from": "2024-05-16 12:00"}),
        home(id="long gone", load_kw="lost", until="2020-01-01"),
    )
    days = backtest(tmp_path, fields(*members, tariff={"buy": 0.2, "monthly_fee": 31}), 2)
    assert days.bills["member", "retail_eur", "fixed_eur"].rows() == [
        ("leaves", approx(10.25 * 0.2), approx(10.25 / 24)),
        ("stays", 0, approx(1)),
        ("joins", approx(12 * 2 * 0.2), approx(0.5)),
        ("stays", approx(10 * 0.2), approx(1)),
    ]
    held = days.readings.filter(member="stays")["stored_kwh"]
    assert (held[0], held[-1]) == approx((3, 23)) and not days.results["provisional"].any()


@pytest.mark.parametrize("has_column", [True, False])
def test_a_new_member_is_forecast_from_the_others_told_so_and_billed_on_its_own_values(tmp_path, has_column):
    usual = np.resize(hourly(1, h18=3), PAST + 48)
    own = np.where(np.arange(PAST + 48) < PAST + 12, None, 0.5 + usual / 10).tolist()
    members = home(id="old", load_kw="old"), home(id="new", load_kw="new", contracted_kw=10, **{"from": NOON})
    folder = recorded(
        tmp_path / "site", fields(*members, **SHORT), old=usual, **{"new": own} if has_column else {}
    )
    plan = flexops.plan(folder, DAY)
    assert plan.meters.filter(member="new")["net_kw"].to_numpy() == approx(hourly(h12_24=0.5, h18=1.5))
    assert "forecast from the other members" in plan.flags.filter(kind="new_member")["message"].item()

    operate_live(live(folder), [0, 13])
    run = settled(live(folder))
    assert run.rows("results")["provisional"].item() != has_column
    assert by_member(run.rows("bills"), "retail_eur")["new"] == approx((0.2 * (7.4 if has_column else 7),))
    if not has_column:
        assert "(series new) from 2024-05-15 12:00: no source has it" in "".join(run.rows("flags")["message"])


def test_a_day_without_members_is_refused(tmp_path):
    with pytest.raises(InputError, match="nobody is a member on 2024-05-15"):
        flexops.plan(recorded(tmp_path / "site", fields(home(until="2024-05-15"))), DAY)


@pytest.mark.lengthy
@pytest.mark.parametrize("seed", [0, 2, 5])
def test_whatever_is_mixed_the_bills_add_up_and_nobody_loses(tmp_path, seed):
    rng, hours = np.random.default_rng(seed), PAST + 72

    def moment(in_an_hour=4):
        return at(int(rng.integers(8, 184)) * in_an_hour // 4 / in_an_hour).isoformat()

    def dates(in_an_hour=1):
        return [{}, {"from": moment(in_an_hour)}, {"until": moment(in_an_hour)}][rng.integers(3)]

    def priced():
        return {"buy": round(rng.uniform(0.2, 0.4), 2), "netting_minutes": int(rng.choice([15, 60]))}

    series = {name: rng.uniform(0.2, 2, hours).round(3) for name in "abc"}
    series["sun"] = (np.resize(hourly(h9_16=5), hours) * rng.uniform(0.5, 1, hours)).round(3)
    members = (
        home(pv("sun"), battery(wear_eur_per_kwh=0.02, **dates()), id="a", load_kw="a"),
        home(tank(draw_kw=0.3), id="b", load_kw="b", tariff=[priced(), priced() | dates(4)], **dates()),
        home(id="c", load_kw="c", tariff=priced(), **dates()),
        home(battery(), id="shared", owners={"a": 0.7, "b": 0.3}),
    )
    keys = np.roll(["optimal", "fixed", "proportional"], seed).tolist()
    pool = [
        {"price": [0.02, "mid"][seed % 2], "fee": 0.01, "key": keys[0]},
        {"from": moment(), "key": keys[1]},
    ]
    top = {"tariff": {"buy": NIGHT, "sell": 0.05, "monthly_fee": 5}, "billing": {"fee_share": 0.2}}
    flexibility = {"max_price": 1, "windows": [window(18, 20, "up")]}
    days = backtest(
        tmp_path, fields(*members, pool=pool, flexibility=flexibility, **top, **SHORT), 2, **series
    )

    parts = pl.sum_horizontal("retail_eur", "pool_eur", "fee_eur", "fixed_eur", "peak_eur", "shared_eur")
    assert (
        days.bills.select((parts - pl.col("flexibility_eur") - pl.col("bill_eur")).abs().max()).item() < 0.02
    )
    for results in days.results.to_dicts():
        bills = days.bills.filter(day=results["day"])
        assert bills["pool_eur", "pool_credit_eur", "shared_eur"].sum().row(0) == approx((0, 0, 0), abs=1e-6)
        due = sum(results[f"{name}_eur"] for name in ("retail", "fee", "fixed", "peak", "aggregator"))
        assert bills["bill_eur"].sum() == approx(due - results["income_eur"], abs=0.0051)
        ahead = bills["gain_eur"] + bills["pool_gain_eur"]
        assert ahead.sum() > 1 and ahead.min() >= 0
