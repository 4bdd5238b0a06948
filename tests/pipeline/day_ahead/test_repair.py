from datetime import timedelta

import numpy as np
import polars as pl
import pytest
import yaml

from flexops.core.errors import InputError
from flexops.pipeline.day_ahead import plans
from flexops.pipeline.day_ahead.drafts import validated_problem
from flexops.pipeline.day_ahead.inputs import ingest, validate
from tests.runs import runs
from tests.sites import DAY, at, battery, fields, home, hourly, pv, window

pytestmark = pytest.mark.slow

PRICED = fields(home(), tariff={"buy": "spot"})
ONE = hourly(1)
SUN = hourly(h8_17=2)


@pytest.fixture
def make(tmp_path):
    """Each source is its settings and its hourly series, which end with the day unless it has `until`."""

    def make(site, *sources, day=DAY):
        listed = []
        for i, source in enumerate(map(dict, sources)):
            settings = {key: source.pop(key) for key in ("known", "fallback") if key in source}
            until, frame = source.pop("until", 24), pl.DataFrame(source).fill_nan(None)
            stamps = [at(hour).isoformat() for hour in range(until - frame.height, until)]
            frame.with_columns(time=pl.Series(stamps)).write_csv(tmp_path / f"{i}.csv")
            listed.append({"path": f"{i}.csv"} | settings)
        (tmp_path / "site.yaml").write_text(yaml.safe_dump({"sources": listed} | site))
        return runs(tmp_path, tmp_path / "out").day_ahead(day)

    return make


def days(*values):
    return np.concatenate(values)


def four(*assets, **top):
    """Member a has half the connection of the others."""
    others = [home(*assets, id=name, load_kw=name) for name in "bcd"]
    return fields(home(*assets, id="a", load_kw="a", contracted_kw=10), *others, **top)


def loads(a, **more):
    return (
        {"a": a} | {name: np.full(len(a), kw) for name, kw in zip("bcd", (2.0, 4.0, 6.0), strict=True)} | more
    )


def ingested(run, series):
    ingest(run)
    return run.store.read("inputs", *run.place).filter(series=series)


def test_a_short_gap_is_bridged_and_shows_in_every_table(make):
    run = make(fields(home(load_kw="load")), {"load": hourly(1, h7=np.nan, h8_24=3)})
    assert ingested(run, "load")["value", "origin"].rows()[6:9] == [(1, "given"), (2, "filled"), (3, "given")]
    (warning,) = validate(run).warnings
    assert warning.startswith("0.csv line 9: home/load_kw (series load) at 2024-05-15 07:00")
    found = run.store.read("validation", *run.place).filter(outcome="warning")
    assert found["check", "member", "start"].rows() == [("filled", "home", at(7))]
    assert run.store.read("flags", *run.place)["kind", "message"].rows() == [("filled", warning)]


@pytest.mark.parametrize("gap", [{"h7_9": np.nan}, {"h0": np.nan}, {"h23": np.nan}])
def test_a_long_or_open_ended_gap_is_left(make, gap):
    run = make(fields(home(load_kw="load")), {"load": hourly(1, **gap)})
    assert set(ingested(run, "load")["origin"]) == {"given"}


def test_a_gap_is_not_bridged_to_a_value_that_is_not_yet_known(make):
    run = make(
        fields(home(load_kw="load")),
        {"load": days(ONE, hourly(1, h23=np.nan))},
        {"load": ONE, "until": 48, "known": "14:00"},
    )
    assert ingested(run, "load")["value"][23] is None


def test_fallbacks_serve_in_their_order_and_only_where_needed(make):
    run = make(
        PRICED,
        {"spot": hourly(0.1, h4_8=np.nan)},
        {"spot": hourly(0.2, h6_8=np.nan), "fallback": True},
        {"spot": hourly(0.3), "fallback": True, "known": "06:00"},
    )
    expected = hourly(0.1, h4_6=0.2, h6_8=0.3)
    inputs = ingested(run, "spot")
    assert inputs["value"].to_numpy() == pytest.approx(expected)
    assert inputs["origin"].to_list() == ["given"] * 4 + ["fallback"] * 4 + ["given"] * 16
    assert run.feed.forecast(run.site.horizon(DAY)).inputs.series["spot"] == pytest.approx(expected)


def test_an_empty_fallback_does_not_make_a_gap_of_what_is_not_yet_due(make):
    run = make(
        PRICED, {"spot": 0.1 * days(ONE, ONE), "known": "14:00"}, {"spot": ONE, "until": 0, "fallback": True}
    )
    assert set(ingested(run, "spot")["origin"]) == {"forecast"}


def test_zero_prices_give_way_to_the_next_source_and_then_to_the_forecast(make):
    unpublished = {"spot": days(0.1 * ONE, 0 * ONE)}
    spare = {"spot": hourly(0.3, h12_24=np.nan), "fallback": True}
    inputs = ingested(make(PRICED, unpublished, spare), "spot")
    assert inputs["origin"].to_list() == ["fallback"] * 12 + ["substituted"] * 12
    assert inputs["value"].to_numpy() == pytest.approx(hourly(0.3, h12_24=0.1))
    assert all("not yet published" in note for note in inputs["note"])


def test_zero_prices_stop_the_day_when_the_history_is_too_old(make):
    spot = {"spot": days(0.1 * ONE, np.zeros(3 * 24))}
    assert set(ingested(make(PRICED | {"repair": {"max_age_days": 3}}, spot), "spot")["origin"]) == {
        "substituted"
    }
    ingest(run := make(PRICED | {"repair": {"max_age_days": 2}}, spot))
    with pytest.raises(InputError, match="every price is zero"):
        validate(run)


def test_a_day_that_the_file_does_not_cover_is_an_error_whatever_the_limits(make):
    ingest(run := make(four(repair={"estimated_share": 1}), loads(ONE), day=DAY + timedelta(days=1)))
    with pytest.raises(InputError, match="a row is missing"):
        validate(run)


@pytest.mark.parametrize(
    ("sources", "expected", "periods"),
    [
        pytest.param([loads(hourly(1, h7=2000))], ONE, 1, id="its sound periods"),
        pytest.param(
            [loads(days(hourly(1, h7_12=3), np.nan * ONE))], hourly(1, h7_12=3), 24, id="its history"
        ),
        pytest.param([loads(np.tile(hourly(900, h3=30), 2))], 2 * ONE, 24, id="watts: its peers, by size"),
        pytest.param([loads(ONE), {"a": hourly(1, h7=2)}], ONE, 1, id="repeats that disagree"),
        pytest.param([loads(days(12 * ONE, np.nan * ONE))], 10 * ONE, 24, id="within its connection"),
        pytest.param(
            [loads(days(ONE, np.full(9 * 24, np.nan))) | {"known": "after"}],
            ONE,
            24,
            id="a meter gone silent",
        ),
    ],
)
def test_one_bad_meter_in_four_is_estimated(make, sources, expected, periods):
    ingest(run := make(four(), *sources))
    assert any("a/load_kw" in line and "a is estimated" in line for line in validate(run).warnings)
    assert validated_problem(run).inputs.series["a"] == pytest.approx(expected)
    assert validated_problem(run).inputs.series["b"] == pytest.approx(2)
    assert validated_problem(run).estimated == {"a"}
    assert run.store.read("inputs", *run.place).filter(origin="estimated").height == periods
    assert run.store.read("flags", *run.place)["kind"].to_list() == ["estimated"]


def test_panels_that_have_always_shone_at_night_take_after_their_peers(make):
    site = fields(*(home(pv(name), id=name) for name in "abcd"))
    ingest(run := make(site, {"a": np.roll(days(SUN, SUN), 12)} | dict.fromkeys("bcd", days(SUN, SUN))))
    first = validate(run).warnings
    assert validated_problem(run).inputs.series["a"] == pytest.approx(SUN)
    assert validate(run).warnings == first


@pytest.mark.parametrize(
    ("more", "named"),
    [({"b": hourly(1, h9=3000)}, "b/load_kw .* 3000 kW"), ({"spot": hourly(0.1, h9=80)}, "80 EUR/kWh")],
)
def test_a_second_bad_meter_or_a_bad_price_stops_the_day_with_the_original_errors(make, more, named):
    series = loads(hourly(1, h7=2000), spot=0.1 * ONE) | more
    ingest(run := make(four(tariff={"buy": "spot"}), series))
    with pytest.raises(InputError, match=f"(?s)a/load_kw .* 2000 kW.*{named}"):
        validate(run)
    assert "estimated" not in run.store.read("inputs", *run.place)["origin"]


def test_a_silent_meter_spoils_neither_the_outlook_nor_the_margins(make):
    run = make(four(), loads(np.full(10 * 24, np.nan)) | {"known": "after"})
    horizon = run.site.horizon(DAY)
    assert run.feed.forecast(horizon).inputs.series["a"] == pytest.approx(2)
    assert run.feed.past_errors(horizon, dict.fromkeys("abcd", 1))[2] == pytest.approx(np.zeros(24))


def test_check_refuses_what_plan_estimates_and_that_member_offers_nothing(make, flexops, tmp_path):
    offered = {"max_price": 1, "windows": [window(12, 13, "down")]}
    run = make(four(battery(soc_start=0.2), flexibility=offered), loads(hourly(1, h7=2000)))
    checked = flexops("check", tmp_path, "--day", DAY)
    said = " ".join(checked.err.split())
    assert checked.status == 2
    assert "a/load_kw (series a) at 2024-05-15 07:00" in said and "plan would go on" in said

    ingest(run), validate(run).warnings, plans.baseline(run), plans.curve(run, "down-12")
    steps = run.store.read("step_schedules", *run.place).filter(start=at(12)).sort("step")
    moved = steps.group_by("member").agg(pl.last("power_kw") - pl.first("power_kw"))
    assert dict(moved.rows())["a"] == pytest.approx(0, abs=1e-6)
    assert steps.filter(pl.col("member") != "a", step=pl.max("step"))["power_kw"].to_list() == pytest.approx(
        [5] * 3
    )
