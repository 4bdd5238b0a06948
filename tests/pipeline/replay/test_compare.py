"""Variants of a site, from the command line to their gains, paybacks and page."""

import html
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from pytest import approx

import flexops as api
from flexops.core.time import DAY as ONE_DAY
from flexops.report.investment import Investment
from flexops.site.variants import Variant
from tests.report.pages import table
from tests.sites import DAY, PAST, battery, fields, home, hourly, pv, recorded

pytestmark = pytest.mark.slow

NIGHT = {"bands": [{"start": "00:00", "end": "06:00", "value": 0.1}], "otherwise": 0.3}
EVENING = {"bands": [{"start": "18:00", "end": "23:00", "value": 1}], "otherwise": 0}
TOP = {"tariff": {"buy": NIGHT, "sell": 0}, "control": {"horizon_hours": 24}}
EMPTY = battery(soc_start=0, soc_end=0)


def gains(found):
    return found.variants["gain_eur"].to_list()


def test_each_size_gains_what_it_shifts_and_pays_back_by_its_price(tmp_path, flexops):
    """A kWh from the night saves 0.20, and the evening takes 5. Ten years at 5 % are worth 7.7217."""
    site = recorded(tmp_path / "site", fields(home(EMPTY | {"life_years": 10}, load_kw=EVENING), **TOP))
    vary = "home/battery.capacity_kwh+price_eur=0+0,2+300,5+1000,10+3000"
    command = "compare", site, "--vary", vary, "--from", DAY, "--to", DAY, "--out", tmp_path / "out"
    done = flexops(*command)
    assert done.status == 0, done.err
    page = Path(done.out.rpartition("The report is at ")[2].strip()).read_text()
    assert table(page, "variants") == [
        ["2+300", "0.40", "146", "300", "2.05", "828"],
        ["5+1000", "1.00", "365", "1,000", "2.74", "1,820"],
        ["10+3000", "1.00", "365", "3,000", "8.21", "-180"],
    ]
    assert '<dt>Worth the most</dt><dd class="figure">5+1000' in page
    assert "the whole year to be like 1 day" in html.unescape(page) and "have one price" not in done.err
    stored = api.query(tmp_path / "out", "SELECT member, gain_eur FROM comparison ORDER BY gain_eur")
    assert stored.rows() == [("home", 0), ("home", 0.4), ("home", 1), ("home", 1)]

    written = {file: file.stat().st_mtime_ns for file in (tmp_path / "out/variants").rglob("*.zip")}
    assert flexops(*command).out == done.out
    assert written == {file: file.stat().st_mtime_ns for file in (tmp_path / "out/variants").rglob("*.zip")}


def test_a_battery_that_the_meter_never_saw_changes_the_bill(tmp_path):
    """The meter read 1 kWh more at noon than the load says. That is billed in both."""
    meter = np.resize(hourly(h12=1, h18_23=1), PAST + 48)
    members = home(load_kw=EVENING, meter="m"), home(EMPTY | {"capacity_kwh": 2}, load_kw=EVENING, meter="m")
    sites = [recorded(tmp_path / str(i), fields(one, **TOP), m=meter) for i, one in enumerate(members)]
    found = api.compare(sites, DAY, DAY, jobs=1).comparison
    assert found["variant", "cost_eur", "gain_eur"].rows() == [("0", 1.8, 0), ("1", 1.4, 0.4)]


def test_none_leaves_out_a_field_and_not_its_asset(tmp_path):
    site = recorded(tmp_path / "site", fields(home(EMPTY, load_kw=EVENING), **TOP))
    found = api.compare(site, DAY, DAY, vary={"home/battery.wear_eur_per_kwh": [None, 0.05]}, jobs=1)
    assert gains(found) == approx([0, -0.25])


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (home(load_kw=1), home(EMPTY, load_kw=1, meter="m"), "home has another meter"),
        (home(load_kw=1, meter="m"), home(EMPTY, id="new", load_kw=1, meter="m"), "new has another meter"),
        (home(meter="m"), home(EMPTY, meter="m"), "home has a meter but no load_kw"),
    ],
)
def test_meters_that_cannot_be_set_against_each_other_are_refused(tmp_path, first, second, cause):
    sites = [recorded(tmp_path / str(i), fields(one)) for i, one in enumerate((first, second))]
    with pytest.raises(api.InputError, match=cause):
        api.compare(sites, DAY, DAY)


def test_what_a_battery_holds_at_the_start_is_no_gain(tmp_path):
    """Its 5 kWh spare 1.50, and would cost as much to put back."""
    member = home(battery(soc_start=0.5, soc_end=0), load_kw=1)
    site = recorded(tmp_path / "site", fields(member, tariff={"buy": 0.3}, control={"horizon_hours": 6}))
    found = api.compare(
        site, DAY, DAY, vary={"home/battery.capacity_kwh": [0, 10]}, out=tmp_path / "out", jobs=1
    )
    bills = [
        api.query(folder, "SELECT bill_eur FROM bills").item()
        for folder in sorted(tmp_path.glob("out/variants/*"))
    ]
    assert bills == [7.2, 5.7] and gains(found) == approx([0, 0], abs=1e-6)


def test_a_key_moves_money_between_members_and_a_tariff_moves_the_sum(tmp_path):
    """The roof's 24 kWh go to the dearer flat, or half to each, at 0.10."""
    members = home(pv(1), id="roof"), home(id="a", load_kw=1), home(id="b", load_kw=1, tariff={"buy": 0.4})
    site = fields(*members, tariff={"buy": 0.2, "sell": 0}, pool={"price": 0.1}, control={"horizon_hours": 3})
    vary = "pool.key=optimal,proportional", "tariff.buy=0.2,0.3"
    found = api.compare(recorded(tmp_path / "site", site), DAY, DAY, vary=vary, jobs=1)
    assert found.comparison.pivot("member", index="variant", values="gain_eur").rows() == [
        ("pool.key=optimal, tariff.buy=0.2", 0, 0, 0),
        ("pool.key=optimal, tariff.buy=0.3", -2.4, 0, 0),
        ("pool.key=proportional, tariff.buy=0.2", 1.2, -3.6, 0),
        ("pool.key=proportional, tariff.buy=0.3", 0, -3.6, 0),
    ]
    assert found.variants["present_value_eur"].to_list() == [0, None, None, None]


def test_days_that_stand_for_a_month_bear_their_share_of_its_peak_charge(tmp_path):
    """A kW less saves 31 EUR a month, which is 1 a day. The floor of 1 kW is paid either way."""
    peak = {"price_per_kw": 31, "floor_kw": 1}
    site = recorded(tmp_path / "site", fields(home(load_kw=4), tariff={"buy": 0, "peak": peak}))
    found = api.compare(site, DAY, DAY + ONE_DAY, vary={"home/load_kw": [4, 3]}, jobs=1)
    assert found.comparison.group_by("variant", maintain_order=True).agg(pl.sum("cost_eur"))[
        "cost_eur"
    ].to_list() == [8, 6]
    assert found.variants["yearly_gain_eur"].to_list() == [0, approx(365.25)]


def test_a_range_comes_from_how_the_weeks_of_a_season_differ(tmp_path):
    """Seven weeks gain 7 EUR and one 21. Winter's mean of 14 has an error of 7, and Student's t is 2.1318."""
    site = api.load_site(recorded(tmp_path / "site", fields(home())))
    days = [date(2025, month, day) for month in (1, 2, 3, 4, 6, 7, 9, 10) for day in range(10, 17)]
    rows = pl.DataFrame({"day": days}).with_columns(
        member=pl.lit("home"), gain_eur=1.0 + 2 * (pl.col("day").dt.month() == 1)
    )
    both = pl.concat(
        [rows.with_columns(variant=pl.lit("a"), gain_eur=0.0), rows.with_columns(variant=pl.lit("b"))]
    )
    found = Investment([Variant(name, site, None) for name in "ab"], both)
    weeks = 365.25 / 28
    assert found.appraisals[1][2:5] == approx(
        [weeks * (35 + sign * 7 * 2.1318) for sign in (0, -1, 1)], abs=0.01
    )
    assert not list(found.warnings())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((), "There is nothing to compare"),
        (("--vary", "home/batery.power_kw=1,2"), "no site has home/batery. Did you mean home/battery?"),
        (("--vary", "home/battery.capacity=1,2"), "home/battery: capacity is not a field here. Did you mean"),
        (("--vary", "home/battery.soc_min=0,20"), "With home/battery.soc_min=20: "),
        (("--vary", "home/battery.power_kw"), "it needs a field and its values"),
        (("--vary", "home/battery.power_kw+price_eur=1+2,3"), "3 has 1 values for 2 fields"),
        (("--vary", "home/battery.power_kw=1,1"), "is given twice"),
        (("--vary", "home/battery=1,2"), "it names an asset, and none of its fields"),
        (("--vary", "home/battery.power_kw.scale=1,2"), "power_kw is the number 5, and has no scale"),
        (("--vary", "timezone=UTC,Europe/Oslo"), "has another timezone"),
        (("--vary", "tariff.buy=1,2", "--discount-rate", 5), "Write it as a share"),
    ],
)
def test_a_slip_is_refused_before_anything_is_replayed(tmp_path, flexops, options, cause):
    site = recorded(tmp_path / "site", fields(home(EMPTY)))
    done = flexops("compare", site, *options, "--from", DAY, "--to", DAY, "--out", tmp_path / "out")
    assert done.status == 2 and cause in done.err and not (tmp_path / "out").exists()
