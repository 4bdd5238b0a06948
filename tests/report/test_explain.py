"""A member's day, from the site file to its page."""

import html
import re
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import flexops as api
from flexops.core.basis import Mode
from flexops.ledger.entry import Kind
from flexops.store.parquet import Store
from tests.plant.bench import linked
from tests.runs import operate_live, plan_live, runs, sandbox_of, settled
from tests.sites import DAY, PAST, at, battery, car, fields, home, hourly, pv, recorded, reserve, tank, window

pytestmark = pytest.mark.slow


def bands(otherwise, **spans):
    def band(span, value):
        start, end = span[1:].split("_")
        return {"start": f"{start:0>2}:00", "end": f"{end:0>2}:00", "value": value}

    return {"bands": [band(*one) for one in spans.items()], "otherwise": otherwise}


EVENING = bands(0, h18_20=5)
TARIFF = {"buy": bands(0.3, h2_4=0.1, h18_20=0.6), "sell": 0}
CHEAP = "Power was cheap: 0.10 EUR/kWh, against the day's mean of 0.31."
DEAR = "Mostly for your own use. Power was dear: 0.60 EUR/kWh, against the day's mean of 0.31."
LESS = "For an activation: the community was asked to take less from the grid."


def empty_battery(**more):
    return battery(soc_start=0, wear_eur_per_kwh=0.01, **more)


@pytest.fixture
def explain(flexops):
    def explain(folder, member):
        done = flexops("explain", folder / "site", "--member", member, "--day", DAY, "--out", folder / "out")
        assert done.status == 0, done.err
        return Path(done.out.removeprefix("The page is at ").strip()).read_text()

    return explain


def rows(page, name):
    body = re.search(f'<table aria-label="{name}">(.*?)</table>', page, re.S)[1]
    text = (html.unescape(re.sub("<.*?>", " ", row)) for row in re.findall("<tr.*?</tr>", body, re.S))
    return [" ".join(row.replace("\N{EN DASH}", "-").split()) for row in text]


@pytest.fixture(scope="module")
def village(tmp_path_factory):
    """Backtested. Nothing is sold."""
    folder, out_of_service = (
        tmp_path_factory.mktemp("village"),
        [{"from": f"{DAY} 00:00", "until": f"{DAY} 06:00"}],
    )
    flat = {"buy": 0.3}
    members = (
        home(empty_battery(), id="saver", load_kw=EVENING),
        home(empty_battery(outages=out_of_service), pv(bands(0, h10_12=5)), id="sunny", load_kw=EVENING),
        home(car(soc_start=0, trips=[{"leave": "08:00", "back": "17:00", "kwh": 8}]), id="driver"),
        home(empty_battery(), id="peaky", load_kw=EVENING, tariff=flat | {"peak": {"price_per_kw": 5}}),
        home(tank(start_c=45, comfort_c=45, draw_kw=2), id="bather", tariff=flat),
        home(
            {
                "id": "dishes",
                "type": "appliance",
                "power_kw": 2,
                "run_minutes": 120,
                "earliest": "01:00",
                "latest": "07:00",
            },
            id="cook",
        ),
        home(id="newcomer", **{"from": str(DAY + timedelta(5))}),
    )
    api.backtest(recorded(folder / "site", fields(*members, tariff=TARIFF)), DAY, DAY, out=folder / "out")
    return folder


def test_each_device_is_given_the_reason_that_moved_it(village, explain):
    def spells(member, asset):
        return rows(explain(village, member), f"device {asset}")

    assert spells("saver", "battery") == [
        f"02:00-04:00 Charged 10.00 kWh {CHEAP}",
        f"18:00-20:00 Discharged 10.00 kWh {DEAR}",
    ]
    assert spells("sunny", "battery") == [
        "00:00-06:00 Rested It was out of service.",
        "10:00-12:00 Charged 10.00 kWh Mostly on your own sun.",
        f"18:00-20:00 Discharged 10.00 kWh {DEAR}",
    ]
    assert spells("sunny", "pv") == ["10:00-12:00 Generated 10.00 kWh"]
    assert spells("driver", "car") == [
        f"02:00-04:00 Charged 8.00 kWh It needed more charge for the trip at 08:00. {CHEAP}",
        "08:00-17:00 Rested It was away from its charger.",
    ]
    assert spells("cook", "dishes") == [f"02:00-04:00 Used 4.00 kWh It had to finish by 07:00. {CHEAP}"]
    assert spells("bather", "tank") == ["00:00-24:00 Used 48.00 kWh To keep the water hot enough."]
    # On a flat tariff no hour is cheap, so nothing is said of the charging.
    charged, discharged, *_ = spells("peaky", "battery")
    # 0.5 kW for 18 hours leaves a peak of 0.5 kW.
    assert charged == "00:00-18:00 Charged 9.00 kWh"
    assert (
        discharged
        == "18:00-20:00 Discharged 9.00 kWh It kept your peak charge down. Mostly for your own use."
    )


def test_the_page_is_small_and_has_no_script_and_no_other_member(village, explain):
    page = explain(village, "sunny")
    assert len(page) < 10_000 and not re.search("<script|saver|driver|peaky|bather|newcomer", page)
    assert "Its power is simulated." in page and "no money is due" in page


@pytest.mark.parametrize(
    ("member", "days", "error"),
    [
        ("savr", 0, "test has no member savr. Did you mean saver?"),
        ("newcomer", 0, f"newcomer was no member of test on {DAY}."),
        ("saver", 1, "2024-05-16 of test is not settled yet."),
        ("saver", 30, "holds no run of test for 2024-06-14."),
    ],
)
def test_a_wrong_member_or_day_is_named(village, flexops, member, days, error):
    day = DAY + timedelta(days)
    done = flexops("explain", village / "site", "--member", member, "--day", day, "--out", village / "out")
    assert done.status == 2 and error in done.err


def test_a_battery_that_serves_a_neighbour_says_so(tmp_path, explain):
    members = home(empty_battery(), id="owner"), home(id="neighbour", load_kw=EVENING)
    site = fields(*members, tariff=TARIFF, pool={"price": 0.05})
    settled(runs(recorded(tmp_path / "site", site), tmp_path / "out"))
    page = explain(tmp_path, "owner")
    assert rows(page, "device battery")[1] == "18:00-20:00 Discharged 10.00 kWh Mostly to serve the pool."
    # It paid 1.00 to charge and 0.10 in wear, and the pool gave it 0.50.
    assert rows(page, "earnings") == [
        "So that nobody is worse off in the pool than alone 0.60",
        "On your bill, in EUR 0.60",
    ]


def test_backfilled_activations_show_in_dispatch_and_each_has_its_part_of_the_credit(tmp_path, explain):
    """5 kWh earn 1.00 and then 0.60 each. The owner, who alone delivers, has three quarters of that."""
    owner = home(battery(capacity_kwh=500, soc_end=0.1, wear_eur_per_kwh=0.04), id="owner")
    sold = reserve(direction="need", up_price="up", capacity_price=0.002, period_minutes=15, baseline="gate")
    site = fields(owner, home(id="idle", load_kw=9), reserve=sold, control={"horizon_hours": 3})
    need, up = (np.append(np.zeros(PAST), own) for own in (hourly(h9=1, h15=1), hourly(h9=1.05, h15=0.65)))
    site |= {"tariff": {"buy": 0.2, "sell": 0}}
    run = settled(runs(recorded(tmp_path / "site", site, need=need, up=up), tmp_path / "out"))

    page, did = (
        explain(tmp_path, "owner"),
        "The community was asked to take less. Your meter took 5.00 kWh less",
    )
    *activations, ready, costs, total = rows(page, "earnings")
    assert activations == [
        f"Activation, 09:00-10:00 {did} than it would have. 3.75",
        f"Activation, 15:00-16:00 {did} than it would have. 2.25",
    ]
    assert ready.startswith("Standing ready as reserve") and costs.startswith("What flexibility cost you")
    *parts, credit = (float(row.split()[-1]) for row in (*activations, ready, costs, total))
    assert sum(parts) == pytest.approx(credit)
    assert credit == pytest.approx(
        run.rows("bills").filter(member="owner")["flexibility_eur"].item(), abs=0.0051
    )
    assert rows(page, "device battery") == [
        f"09:00-10:00 Discharged 5.00 kWh {LESS}",
        f"15:00-16:00 Discharged 5.00 kWh {LESS}",
    ]
    # The run at 09:00 had not heard of this quarter-hour's order.
    asked = f"SELECT power_kw, actual_kw, actual_origin FROM dispatch WHERE start = '{at(9.5)}'"
    assert api.query(tmp_path / "out", asked).rows() == [(0, -5, "simulated")]


def test_a_member_who_joins_on_the_day_that_the_clock_goes_back_has_its_own_hours(tmp_path, flexops):
    late = home(pv(2), id="late", **{"from": "2024-10-27 03:00+02:00"})
    site = fields(home(), late, timezone="Europe/Helsinki", control={"horizon_hours": 3})
    api.backtest(
        recorded(tmp_path, site), day := date(2024, 10, 27), day, out=tmp_path / "out", strategies=["firm"]
    )
    assert (
        flexops("explain", tmp_path, "--member", "late", "--day", day, "--out", tmp_path / "out").status == 0
    )
    page = Store(tmp_path / "out").read_page("explain-late", "test", day)
    assert rows(page, "device pv") == ["03:00 EET-24:00 Generated 42.00 kWh"]


def test_a_live_curve_is_shared_as_on_the_bill_and_shown_in_the_sites_currency(tmp_path, explain):
    """The curve pays 1.50 EUR. Half goes to the two equally, and half to the one that delivered."""
    seller = home(battery(soc_start=1, soc_end=1), id="seller", load_kw=5)
    site = fields(seller, home(id="idle", load_kw=1), flexibility={"windows": [window(20, 22, "up")]})
    with sandbox_of(folder := recorded(tmp_path / "site", site | {"billing": {"fee_share": 0.2}})):
        plan_live(own := runs(folder, tmp_path / "out", Mode.LIVE))
        operate_live(own, (20,))
        run = settled(own)
    settlement = run.record().settled
    tables = {name: run.rows_of(settlement, name) for name in settlement.tables}
    tables["results"] = tables["results"].with_columns(currency=pl.lit("DKK"), per_eur=8.0)
    run.append(Kind.SETTLE, tables, [run.record().closed])

    page, asked = explain(tmp_path, "seller"), "Activation, 20:00-22:00 The community was asked to take less."
    assert rows(page, "earnings") == [
        f"{asked} Your meter took 10.00 kWh less than it would have. 9.00",
        "The aggregator's part -1.80",
        "On your bill, in DKK 7.20",
    ]
    assert f"20:00-22:00 Discharged 10.00 kWh {LESS}" in rows(page, "device battery")
    assert rows(explain(tmp_path, "idle"), "earnings")[0] == f"{asked} Your meter did as it would have. 3.00"
    assert run.rows("bills")["flexibility_eur"].to_list() == pytest.approx([0.3, 0.9])
    # No reschedule reached the hours before 20:00.
    dispatch = run.store.read("dispatch", *run.place)
    assert (dispatch["actual_kw"].count(), dispatch["power_kw"].count()) == (96, 16)


@pytest.mark.parametrize("is_linked", [True, False])
def test_only_a_power_that_was_read_is_called_measured(tmp_path, explain, is_linked):
    """The plan charges from 02:00. So does the linked battery, but by itself and at 2 kW."""
    member = home(empty_battery(), load_kw=EVENING)
    bridged = {"control": {"state": {"path": "now.json"}}}
    site = linked(member, tariff=TARIFF) if is_linked else fields(member, tariff=TARIFF, **bridged)
    own = runs(recorded(tmp_path / "site", site), tmp_path / "out", Mode.LIVE)
    read = {"start": [at(2), at(2.25)], "member": "home", "asset": "battery", "power_kw": 2.0}
    if is_linked:
        frame = pl.DataFrame(read | {"read_share": 1.0, "steered_share": 0.0})
        Store(tmp_path / "out").write("device_readings", "test", DAY, frame)
    with sandbox_of(tmp_path / "site"):
        plan_live(own)
        settled(own)

    found = api.query(tmp_path / "out", "SELECT actual_kw, actual_origin FROM dispatch ORDER BY start").rows()
    page = explain(tmp_path, "home")
    if is_linked:
        assert found[8:11] == [(2, "measured"), (2, "measured"), (0, "estimated")]
        assert rows(page, "device battery")[0] == "02:00-02:30 Charged 1.00 kWh It ran under its own control."
        assert "partly measured by its own sensor and partly estimated" in page
    else:
        assert found[8:11] == [(5, "estimated")] * 3 and "Its power is estimated by a model." in page


@pytest.mark.parametrize(
    ("metered", "is_belied"), [(hourly(1, h2_4=6, h18_20=0), False), (hourly(1, h18_20=6), True)]
)
def test_a_device_that_the_meter_does_not_bear_out_says_so(tmp_path, explain, metered, is_belied):
    member = home(empty_battery(), load_kw=bands(1, h18_20=5), meter="meter")
    meter = np.resize(metered, PAST + 48) + np.resize([0, 0.01, 0.02, 0.03, 0.04], PAST + 48)
    site = recorded(tmp_path / "site", fields(member, tariff=TARIFF), meter=meter)
    api.backtest(site, DAY, DAY, strategies=["firm"], out=tmp_path / "out")
    charged = next(row for row in rows(explain(tmp_path, "home"), "device battery") if "Charged" in row)
    assert ("Your meter shows otherwise" in charged) == is_belied
