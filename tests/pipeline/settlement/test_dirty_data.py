"""Whatever spoils a site's data, a bill is right, or provisional with the true cause, or refused with it."""

import numpy as np
import polars as pl
import pytest
import time_machine
import yaml

from flexops.core.basis import Mode
from flexops.core.errors import InputError
from flexops.pipeline.day_ahead import inputs
from flexops.pipeline.replay.backtest import backtest
from flexops.pipeline.replay.late_data import settle_late_days
from flexops.report.statement import write_statements
from flexops.site.file import load_site
from flexops.store.parquet import Store
from tests.ledger.days import bills, edit, live, published
from tests.runs import operate_live, runs, settled
from tests.sites import DAY, PAST, at, battery, fields, home, hourly, pv, recorded, window

pytestmark = pytest.mark.slow
HOURS, TODAY, ONE_DAY = PAST + 72, slice(PAST, PAST + 24), at(24) - at(0)
SUN = np.clip(2 - np.abs(np.arange(HOURS) % 24 - 12) / 3, 0, None)
QUICK = {"control": {"horizon_hours": 2}}


def sound(seed):
    """`a` is billed on its meter, and `b` on its load and PV."""
    random = np.random.default_rng(seed)
    series = {name: random.uniform(0.3, 2, HOURS).round(3) for name in ("a_load", "b_load")}
    series |= {"b_pv": (SUN * random.uniform(0.6, 1, HOURS)).round(3)}
    return series | {"a_meter": series["a_load"].copy(), "price": random.uniform(0.03, 0.05, HOURS).round(4)}


def written(tmp_path, series, **more):
    members = home(id="a", load_kw="a_load", meter="a_meter"), home(pv("b_pv"), id="b", load_kw="b_load")
    site = fields(*members, tariff={"buy": "price", "sell": 0.01}, **QUICK | more)
    return recorded(tmp_path / "site", site, **{n: pl.Series(v, nan_to_null=True) for n, v in series.items()})


def by_hand(series):
    price, net_kw = series["price"][TODAY], series["b_load"][TODAY] - series["b_pv"][TODAY]
    return {
        "a": price @ series["a_meter"][TODAY],
        "b": price @ net_kw.clip(0) + 0.01 * net_kw.clip(max=0).sum(),
    }


def daily_total(values):
    return values.reshape(-1, 24).cumsum(1).ravel()


POWERS = ("a_meter", "b_load")
FAULTS = {
    "frozen": (POWERS, lambda values, first: np.full(HOURS, values[first]), "has not moved"),
    "dead at zero": ((*POWERS, "b_pv"), lambda values, _: 0 * values, "has not moved from 0"),
    "silent": ((*POWERS, "b_pv", "price"), lambda values, _: np.nan * values, "empty"),
    "in watts": ((*POWERS, "b_pv"), lambda values, _: 1000 * values, "unit: W"),
    "a counter": (POWERS, lambda values, _: 5000 + values.cumsum(), "counter: true"),
    "a daily counter": (POWERS, lambda values, _: daily_total(values), "counter: true"),
    "turned over": ((*POWERS, "b_pv"), lambda values, _: -values, "scale: -1"),
    "in cents": (("price",), lambda values, _: 100 * values, "cents"),
    "twelve hours off": (("b_pv",), lambda values, _: np.roll(values, 12), "time zone"),
}
CASES = [(fault, name) for fault, (names, *_) in FAULTS.items() for name in names]


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)), ids=str)
@pytest.mark.parametrize("mode", [Mode.LIVE, Mode.REPLAY])
def test_spoiled_data_is_never_billed_as_final(tmp_path, seed, case, mode):
    (fault, name), series, random = case, sound(seed), np.random.default_rng([seed, mode is Mode.LIVE])
    _, spoil, cause = FAULTS[fault]
    # From any hour of an earlier day, or of the day's own morning.
    first = int(random.integers(48, PAST + 4))
    right, series[name][first:] = by_hand(series), spoil(series[name], first)[first:]
    folder = written(tmp_path, series)
    try:
        if mode is Mode.LIVE:
            operate_live(live(folder), [0, 12])
            settled(live(folder))
        else:
            list(backtest(load_site(folder), [DAY], tmp_path / "out", ["none"]))
    except InputError as error:
        assert name in str(error) and (cause in str(error) or fault == "silent")
        return
    (why,) = published(folder, "flags").filter(kind="provisional")["message"]
    assert published(folder, "results")["provisional"].item() and f"(series {name})" in why and cause in why
    assert bills(folder) == pytest.approx(right, rel=0.35, abs=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_sound_data_is_billed_to_the_cent_and_final(tmp_path, seed):
    operate_live(live(folder := written(tmp_path, series := sound(seed))), [0, 12])
    settled(live(folder))
    assert bills(folder) == pytest.approx(by_hand(series), abs=0.01)
    assert not published(folder, "results")["provisional"].item()


@pytest.mark.parametrize(("value", "bill_eur"), [(0, 0), (np.nan, 24 * 0.3)])
def test_an_operator_accepts_an_empty_house_or_the_estimate_of_a_gap(tmp_path, value, bill_eur):
    meter = np.tile([0.5, 1.5], HOURS // 2)
    meter[TODAY] = value
    site = fields(home(meter="meter"), tariff={"buy": 0.3}, **QUICK)
    operate_live(
        live(folder := recorded(tmp_path / "site", site, meter=pl.Series(meter, nan_to_null=True))), [0]
    )
    settled(live(folder))
    # The estimate is the meter's usual day, though the model knows no load.
    assert published(folder, "results")["provisional"].item() and bills(folder)["home"] == pytest.approx(
        7.2, abs=0.3
    )
    assert settle_late_days(live(folder), DAY + ONE_DAY).days == []
    edit(folder, repair={"accept": [{"series": "meter", "day": str(DAY)}]})
    assert settle_late_days(live(folder), DAY + ONE_DAY).days == [DAY]
    assert not published(folder, "results")["provisional"].item()
    assert bills(folder)["home"] == pytest.approx(bill_eur, abs=0.3 * bool(bill_eur))
    edit(folder, repair={})
    assert settle_late_days(live(folder), DAY + ONE_DAY).days == [DAY]
    assert published(folder, "results")["provisional"].item()


def metered_day(tmp_path, member, source=None, **series):
    """Whether it is provisional, and why."""
    site = fields(member, tariff={"buy": 0.3, "sell": 0.05}, **QUICK)
    folder = recorded(tmp_path / "site", site, **series)
    edit(folder, sources=[source or {"path": "series.csv", "known": "after"}])
    operate_live(live(folder), [0])
    settled(live(folder))
    return "".join(published(folder, "flags").filter(kind="provisional")["message"])


def from_hour(values, hour, then):
    return np.where(np.arange(HOURS) < PAST + hour, values, then).round(6)


LOAD = sound(0)["a_load"]
TAKEN, FED, DIM = (LOAD - 2 * SUN).clip(0), (2 * SUN - LOAD).clip(0), from_hour(0.1 * SUN, -24, 3 * SUN)
PLAIN, SUNNY = (
    home(load_kw="load", meter="m"),
    home(pv("sun"), load_kw="load", meter={"import": "m", "export": "fed"}),
)
METERS = {
    "dead, with no known": (home(meter="m"), {"m": from_hour(LOAD, -48, 0)}, "not moved from 0"),
    "dead beside a battery": (
        PLAIN | {"assets": [battery()]},
        {"m": from_hour(LOAD, -48, 0)},
        "not moved from 0",
    ),
    "in MW": (PLAIN, {"m": from_hour(LOAD, -24, LOAD / 1000)}, "unit: MW"),
    "turned over at 06:00": (PLAIN, {"m": from_hour(LOAD, 6, -LOAD)}, "scale: -1"),
    "a frozen export": (SUNNY, {"m": TAKEN, "fed": from_hour(FED, -48, 1.2), "sun": 2 * SUN}, "its part fed"),
    "a dead export": (SUNNY, {"m": TAKEN, "fed": from_hour(FED, -48, 0), "sun": 2 * SUN}, "its part fed"),
    "sound registers": (SUNNY, {"m": TAKEN, "fed": FED, "sun": 2 * SUN}, ""),
    "held at zero by the first sun": (
        PLAIN | {"assets": [pv("sun")], "export_kw": 0},
        {"m": (LOAD - DIM).clip(0), "sun": DIM},
        "",
    ),
    "a battery that covers the evening": (
        PLAIN | {"assets": [battery()]},
        {"m": from_hour(LOAD, 16, from_hour(0, 23, LOAD))},
        "",
    ),
}


@pytest.mark.parametrize("case", METERS)
def test_a_meter_is_judged_by_what_its_member_could_have_done(tmp_path, case):
    member, series, cause = METERS[case]
    why = metered_day(
        tmp_path, member, {"path": "series.csv"} if "known" in case else None, load=LOAD, **series
    )
    assert cause in why and bool(why) == bool(cause)


def test_a_total_that_starts_again_each_hour_is_no_power(tmp_path):
    (tmp_path / "site").mkdir()
    kwh = (LOAD[:, None] * [0.25, 0.5, 0.75, 1]).ravel()
    pl.DataFrame({"time": [at(q / 4 - PAST) for q in range(4 * HOURS)], "m": kwh}).write_csv(
        tmp_path / "site/m.csv"
    )
    assert "running total" in metered_day(tmp_path, home(meter="m"), {"path": "m.csv", "known": "after"})


def test_a_bill_on_a_unit_that_was_only_guessed_is_provisional(tmp_path):
    assert "unit" in metered_day(tmp_path, home(meter="main w"), **{"main w": LOAD})
    assert bills(tmp_path / "site")["home"] == pytest.approx(0.3 * LOAD[TODAY].sum(), abs=0.005)


def test_a_bill_on_a_clock_that_was_only_guessed_is_provisional(tmp_path):
    (tmp_path / "site").mkdir()
    rows = [f"{at(hour - PAST):%Y-%m-%d %H:%M},{kw}" for hour, kw in enumerate(LOAD)]
    (tmp_path / "site/m.csv").write_text("\n".join(["Readings (Asia/Tokyo)", "time,m", *rows]))
    assert "timezone" in metered_day(tmp_path, home(meter="m"), {"path": "m.csv", "known": "after"})


def test_a_final_bill_is_reopened_once_its_meter_proves_to_have_died_that_evening(tmp_path):
    dying = from_hour(LOAD, 20, 0)
    assert not metered_day(tmp_path, PLAIN, load=LOAD[: PAST + 24], m=dying[: PAST + 24])
    folder = recorded(
        tmp_path / "site", fields(PLAIN, tariff={"buy": 0.3, "sell": 0.05}, **QUICK), load=LOAD, m=dying
    )
    with time_machine.travel(at(54)):
        assert DAY in settle_late_days(live(folder), DAY + ONE_DAY).days
    assert published(folder, "bill_changes")["reason"].to_list() == ["values of m are no longer believed"]
    assert bills(folder)["home"] == pytest.approx(0.3 * LOAD[TODAY].sum(), abs=0.005)


def test_a_meter_that_froze_before_all_that_a_forecast_reads_is_still_frozen(tmp_path):
    stamps = [at(hour).isoformat() for hour in range(-70 * 24, 48)]
    site = fields(
        home(load_kw="meter", meter="meter"), sources=[{"path": "m.csv", "known": "after"}], **QUICK
    )
    folder = recorded(tmp_path / "site", site)
    pl.DataFrame({"time": stamps, "meter": [0.5, 1.5] * 24 + [0.7] * (len(stamps) - 48)}).write_csv(
        folder / "m.csv"
    )
    operate_live(live(folder), [0])
    settled(live(folder))
    assert published(folder, "results")["provisional"].item()


def test_a_typed_price_that_a_plan_refuses_is_not_billed(tmp_path):
    folder = recorded(tmp_path / "site", fields(home(load_kw=1), tariff={"buy": 3}, **QUICK))
    operate_live(live(folder), [0])
    with pytest.raises(InputError, match=r"not billed\. tariff\.buy .*cents"):
        settled(live(folder))
    edit(folder, tariff={"buy": 0.03})
    settled(live(folder), current_site=True)
    assert bills(folder) == {"home": 0.72}


def validated(folder):
    inputs.ingest(run := runs(folder, folder.parent / "checked").day_ahead(DAY))
    return "\n".join(inputs.validate(run).warnings)


def test_a_check_names_a_meter_that_no_source_has_or_that_counts(tmp_path):
    series = sound(0)
    assert validated(written(tmp_path, series)) == ""
    assert "counter: true" in validated(
        written(tmp_path, series | {"a_meter": daily_total(series["a_meter"])})
    )
    series["a_metre"] = series.pop("a_meter")
    with pytest.raises(InputError, match=r"site\.yaml line \d+: a/meter names the series a_meter.*a_metre"):
        validated(written(tmp_path, series))


@pytest.mark.parametrize(
    ("meter", "fed_sign", "bill_eur", "says"),
    [
        ({"import": "taken", "export": "fed"}, 1, 20 * 0.3 - 8 * 0.05, ""),
        ({"import": {"sum": ["t1", "t2"]}, "export": {"series": "fed", "scale": -1}}, -1, 5.6, ""),
        ({"sum": ["taken", {"series": "fed", "scale": -1}, 0.25]}, 1, 25 * 0.3 - 7 * 0.05, ""),
        ({"import": "taken", "export": "fed"}, -1, None, "the register fed is negative"),
        ("taken", 1, 6, "never exports"),
    ],
)
def test_a_meter_may_be_two_registers_or_a_sum(tmp_path, meter, fed_sign, bill_eur, says):
    taken, day = np.tile(hourly(1, h10_14=0), HOURS // 24), np.tile(hourly(h7_22=1), HOURS // 24)
    series = {"taken": taken, "fed": fed_sign * 2 * (1 - taken), "t1": taken * day, "t2": taken * (1 - day)}
    member = home(pv("sun"), load_kw={"sum": ["t1", "t2"]}, meter=meter)
    site = fields(member, tariff={"buy": 0.3, "sell": 0.05}, **QUICK)
    folder = recorded(tmp_path / "site", site, **series, sun=2 * (1 - taken))
    assert says in validated(folder)
    operate_live(live(folder), [0])
    settled(live(folder))
    assert published(folder, "results")["provisional"].item() == (bill_eur is None)
    assert says in " ".join(published(folder, "flags")["message"])
    assert bills(folder)["home"] == pytest.approx(bill_eur or 5.6)


def test_a_spreadsheet_gives_registers_in_two_columns_or_one_cell(tmp_path):
    rows = [
        "id;contracted_kw;meter;meter.import;meter.export",
        "a;5;;541;542",
        "b;5;{import: 541, export: 542};;",
    ]
    (tmp_path / "members.csv").write_text("\n".join(rows))
    (tmp_path / "site.yaml").write_text(yaml.safe_dump(fields() | {"members": "members.csv"}))
    assert [one.series for one in load_site(tmp_path).meters().values()] == ["541 - 542"] * 2


def test_a_sum_is_known_only_once_all_its_parts_are(tmp_path):
    folder = recorded(tmp_path / "site", fields(home(load_kw={"sum": ["slow", "quick"]})), slow=[1.0] * HOURS)
    quarters = {
        "time": [at(q / 4 - PAST).isoformat() for q in range(4 * HOURS)],
        "quick": [0, 2, 1, 3] * HOURS,
    }
    pl.DataFrame(quarters).write_csv(folder / "quick.csv")
    edit(folder, sources=[{"path": "series.csv", "known": "after"}, {"path": "quick.csv", "known": "ahead"}])
    run = runs(folder, tmp_path / "out").hourly(at(1.5))
    known = run.feed.forecast(run.site.quarters(DAY))
    assert known.inputs.series["slow + quick"][:4].tolist() == [1, 3, 2, 4]
    assert known.unknown["slow + quick"][:6].tolist() == [False] * 4 + [True] * 2


def with_a_peak(tmp_path, meter):
    tariff = {"buy": 0, "peak": {"price_per_kw": 4, "minutes": 60}}
    site = fields(home(load_kw=1, meter="meter"), tariff=tariff, **QUICK)
    return recorded(tmp_path / "site", site, meter=pl.Series(meter, nan_to_null=True))


def live_day(folder, days_on):
    operate_live(live(folder), [24 * days_on])
    settled(live(folder), DAY + days_on * ONE_DAY)


def peak_eur(folder):
    return [sum(bills(folder, DAY + days * ONE_DAY).values()) for days in range(3)]


def test_the_next_bill_bears_the_peak_of_a_day_that_has_none_until_that_day_is_billed(tmp_path):
    meter = np.tile([0.5, 1.5], HOURS // 2)
    meter[PAST + 30], meter[:PAST] = 6, meter[:PAST] / 2
    folder = with_a_peak(tmp_path, meter)
    for days_on in (0, 2):
        live_day(folder, days_on)
    # The days before the first bill had come to 0.75 kW.
    assert peak_eur(folder) == [3, 0, 18]
    live_day(folder, 1)
    settle_late_days(live(folder), DAY + 3 * ONE_DAY)
    assert peak_eur(folder) == [3, 18, 0]


def test_that_next_bill_waits_for_the_meter_of_the_day_without_one(tmp_path):
    meter = np.tile([0.5, 1.5], HOURS // 2)
    meter[PAST + 30] = np.nan
    for days_on in (0, 2):
        live_day(folder := with_a_peak(tmp_path, meter), days_on)
    assert published(folder, "results", DAY + 2 * ONE_DAY)["provisional"].item()
    meter[PAST + 30] = 6
    settle_late_days(live(with_a_peak(tmp_path, meter)), DAY + 3 * ONE_DAY)
    assert sum(peak_eur(folder)) == 18


def test_no_bill_is_final_while_an_earlier_day_may_still_move_it(tmp_path):
    meter = np.tile([0.5, 1.5], HOURS // 2)
    meter[PAST + 30], meter[PAST + 6] = 4, np.nan
    folder = with_a_peak(tmp_path, meter)
    for days_on in range(3):
        live_day(folder, days_on)

    def provisional():
        return [published(folder, "results", DAY + days * ONE_DAY)["provisional"].item() for days in range(3)]

    assert provisional() == [True] * 3 and peak_eur(folder) == [0, 10, 0]
    assert (
        f"what {DAY} left"
        in published(folder, "flags", DAY + 2 * ONE_DAY).filter(kind="provisional")["message"][0]
    )
    meter[PAST + 6] = 6
    with_a_peak(tmp_path, meter)
    settle_late_days(live(folder), DAY + 3 * ONE_DAY)
    assert provisional() == [False] * 3 and peak_eur(folder) == [18, 0, 0]
    write_statements(Store(tmp_path / "out"), load_site(folder), DAY.replace(day=1))
    assert "3 of 31 days · incomplete" in next(tmp_path.rglob("home.html")).read_text()


def test_stored_sun_is_worth_what_refilling_costs_so_a_sale_above_that_is_a_gain(tmp_path):
    """2 kWh are sold for 0.10 and fed in for 0.05. Tomorrow's sun, which would fetch 0.05, replaces them."""
    store = battery(soc_start=0.5, wear_eur_per_kwh=0.01)
    sold = {
        "flexibility": {"max_price": 0.5, "windows": [window(18, 19, "up")]},
        "sandbox": {"curve_price": 0.1},
    }
    site = fields(home(pv("sun"), store | {"power_kw": 2}), tariff={"buy": 0.3, "sell": 0.05}, **sold)
    folder = recorded(tmp_path / "site", site, {"known": "ahead"}, sun=np.tile(hourly(h10_14=3), HOURS // 24))
    ((_, (row,)),) = backtest(load_site(folder), [DAY], tmp_path / "out", ["firm"])
    assert (row["curves_eur"], row["gain_eur"]) == pytest.approx((0.2, 0.2 - 2 * 0.01))


def test_a_replay_has_neither_foresight_nor_a_curve_price_by_default(tmp_path):
    site = fields(
        home(battery(), load_kw="load"), flexibility={"windows": [window(18, 19, "up")]}, sandbox={}, **QUICK
    )
    folder = recorded(tmp_path / "site", site, load=[1.0] * HOURS)
    ((_, (row,)),) = backtest(load_site(folder), [DAY], tmp_path / "out", ["firm"])
    assert row["income_eur"] == 0 and "no_curve_price" in published(folder, "flags")["kind"]
    edit(folder, sources=[{"path": "series.csv"}])
    assert validated(folder) == ""
    with pytest.raises(InputError, match=r"line \d+: series\.csv .* foresee load\. Add known: after"):
        list(backtest(load_site(folder), [DAY], tmp_path / "other", ["firm"]))


def test_a_site_that_sells_nothing_is_replayed_once_into_the_folder_that_is_named(tmp_path):
    folder = recorded(tmp_path / "site", fields(home(battery(), load_kw=1), **QUICK))
    ((_, rows),) = backtest(load_site(folder), [DAY], tmp_path / "out", ["none", "firm"])
    assert [row["net_cost_eur"] for row in rows] == [pytest.approx(4.8)] * 2 and bills(folder) == {
        "home": 4.8
    }
    assert [one.name for one in (tmp_path / "out" / "strategies").iterdir()] == ["unmanaged"]


@pytest.mark.parametrize(
    "change",
    [{"connection": {"import_kw": 1e300}}, {"members": [home(battery(charge_efficiency=1e-300))]}],
)
def test_an_absurd_number_is_refused(tmp_path, change):
    (tmp_path / "site.yaml").write_text(yaml.safe_dump(fields(home()) | change))
    with pytest.raises(
        InputError, match=r"line \d+: .*(import_kw|efficiency) is 1\.00e.300, which no real site has"
    ):
        load_site(tmp_path)
