"""Series as sensors write them, from the site file to the plan."""

from datetime import timedelta

import numpy as np
import pytest
import yaml

from flexops.core.errors import InputError
from flexops.pipeline.day_ahead import plans
from flexops.pipeline.day_ahead.drafts import validated_problem
from flexops.pipeline.day_ahead.inputs import ingest, validate
from tests.runs import runs
from tests.sites import DAY, at, fields, home, hourly, pv

LOADED = fields(home(load_kw="load"))
LIVELY = np.tile([0.7, 1, 1.3], 8)
DAILY_TOTAL = np.tile(np.arange(24) / 2, 4)


def table(until=0, step=1, **series):
    """Rows that end at an hour of the day."""
    rows = list(zip(*series.values(), strict=True))
    lines = [[at(until - step * (len(rows) - i)).isoformat(), *row] for i, row in enumerate(rows)]
    return "".join(",".join(map(str, line)) + "\n" for line in [["time", *series], *lines])


@pytest.fixture
def make(tmp_path):
    def make(site, text, **source):
        (tmp_path / "s.csv").write_text(text)
        (tmp_path / "site.yaml").write_text(yaml.safe_dump({"sources": [{"path": "s.csv"} | source]} | site))
        return runs(tmp_path, tmp_path / "out").day_ahead(DAY)

    return make


def planned(run):
    """The day's net kWh, its cost, and all that was said."""
    said = [flag.message for flag in ingest(run).flags] + validate(run).warnings
    plans.baseline(run)
    return pytest.approx(run.rows("meters").select("net_kw", "cost_eur").sum().row(0), abs=1e-6), "\n".join(
        said
    )


def refusal(run):
    ingest(run)
    with pytest.raises(InputError) as error:
        validate(run)
    return str(error.value)


@pytest.mark.slow
def test_a_daily_counter_is_planned_as_its_rises(make):
    assert planned(make(LOADED, table(load=DAILY_TOTAL), known="after", counter=True)) == ((12, 2.4), "")


def test_a_member_whose_counter_is_taken_for_power_takes_after_its_peers(make):
    site = fields(home(load_kw="load"), *(home(id=name, load_kw="other") for name in "bcd"))
    run = make(site, table(load=DAILY_TOTAL, other=np.ones(96)), known="after")
    figures, said = planned(run)
    assert figures == (96, 19.2) and "counter: true" in said and validated_problem(run).estimated == {"home"}


def test_a_history_from_home_assistant_is_planned_as_each_value_held(make):
    changes = [
        (day + hour, watts) for day in (-96, -72, -48, -24) for hour, watts in ((6.1, 2000), (9.1, 500))
    ]
    rows = "".join(f"sensor.house,{watts},{at(hour):%Y-%m-%dT%H:%M:%S}.5Z\n" for hour, watts in changes)
    run = make(LOADED, "entity_id,state,last_changed\n" + rows, series="load", unit="W", known="after")
    # 3 hours at 2 kW and 21 at 0.5.
    assert planned(run) == ((16.5, 3.3), "")


@pytest.mark.parametrize(("days", "value"), [(3, 0), (3, 1.1), (20, 0)])
def test_a_stuck_sensor_is_flagged_and_planned_from_its_sound_days(make, days, value):
    load = np.concatenate([np.zeros(48), np.tile(LIVELY, 4), np.full(24 * days, value)])
    figures, said = planned(run := make(LOADED, table(load=load), known="after"))
    assert figures == (24, 4.8)
    assert f"has not moved from {value} since {DAY - timedelta(days)} 00:00" in said
    assert run.rows("flags")["kind"].to_list() == ["stuck"]


@pytest.mark.parametrize("zone", ["Europe/Helsinki", "Europe/Lisbon"])
def test_an_unpublished_market_day_is_replaced_in_any_zone(make, zone):
    site = fields(home(load_kw=1), timezone=zone, tariff={"buy": {"series": "spot", "add": 0.05}})
    spot = np.repeat([0.1, 0.1, 0, 0.1], 24)
    figures, said = planned(make(site, table(until=46, spot=spot)))
    assert figures == (24, 3.6) and "in 22 more" in said and "not yet published" in said


@pytest.mark.parametrize(
    ("scales", "unit", "kwh", "says"),
    [
        ((1, 0.5), {}, 24, "comes on top"),
        ((1, 0.5), {"pv_kwh": "kWh"}, 24, ""),
        ((4,), {}, 16, "taken to include the conversion"),
        ((2, 1.2, 0.8), {}, 16, "taken to include the conversion"),
    ],
)
def test_a_scale_comes_on_top_of_the_unit_unless_it_converts_it(make, scales, unit, kwh, says):
    site = fields(*(home(pv({"series": "pv_kwh", "scale": s}), id=f"m{i}") for i, s in enumerate(scales)))
    figures, said = planned(make(site, table(24, 0.25, pv_kwh=hourly(h10_14=1).repeat(4)), unit=unit))
    assert figures == (-kwh, -0.05 * kwh) and says in said and bool(says) == bool(said)


@pytest.mark.parametrize(("scale", "price"), [(0.00124, 0.124), (0.0009, 0.09), (1.24, 0.124)])
def test_the_size_of_a_scale_shows_whether_it_converts_a_price(make, scale, price):
    site = fields(home(load_kw=1), tariff={"buy": {"series": "spot_eur_mwh", "scale": scale}})
    assert planned(make(site, table(24, spot_eur_mwh=hourly(100)))) == ((24, 24 * price), "")


UNEVEN = "time,load\n" + "".join(f"{at(i * i % 7 / 60 + i / 6 - 72).isoformat()},1\n" for i in range(600))
CAUSES = {
    "a daily total": (table(load=DAILY_TOTAL), "after", "set counter: true"),
    "a lifetime total": (table(load=9000 + np.arange(96)), "after", "set counter: true"),
    "a total given ahead": (table(24, load=DAILY_TOTAL), "ahead", "set counter: true"),
    "watts": (table(load=np.tile(hourly(4000, h0_5=60), 3)), "after", "200 times the contracted_kw.*unit: W"),
    "no history": (table(24, load=LIVELY), "after", "rows start at 2024-05-15 00:00, so none is known"),
    "an old file": (table(-240, load=LIVELY), "after", "rows end at 2024-05-05 00:00, 9 days before"),
    "text": (table(load=["error"] * 48), "after", "no recent row has a number: 'error'"),
    "blanks": (table(load=[""] * 48), "after", "cells are empty"),
    "uneven rows given ahead": (UNEVEN, "ahead", "set on_change: true"),
}


@pytest.mark.parametrize(("text", "known", "cause"), CAUSES.values(), ids=CAUSES)
def test_a_series_without_values_is_refused_with_its_own_cause(make, text, known, cause):
    ingest(run := make(LOADED, text, known=known))
    with pytest.raises(InputError, match=f"^s.csv.*: home/load_kw .*{cause}"):
        validate(run)


def test_uneven_rows_are_doubted_until_they_are_said_to_hold(make):
    assert "set on_change: true" in ingest(make(LOADED, UNEVEN, known="after")).flags[0].message
    assert planned(make(LOADED, UNEVEN, on_change=True)) == ((24, 4.8), "")


def test_an_hourly_forecast_names_the_cause_too(make):
    run = make(LOADED, table(load=4000 * LIVELY), known="after")
    with pytest.raises(InputError, match="260 times the contracted_kw"):
        run.feed.forecast(run.site.horizon(DAY))


def test_portugals_last_hour_is_said_to_be_in_the_next_file(make, tmp_path):
    def omie(day):
        rows = "".join(f"{day:%Y;%m;%d};{hour};50;50;\n" for hour in range(1, 25))
        (tmp_path / f"omie_{day:%Y%m%d}.1").write_text(f"MARGINALPDBC;\n{rows}*\n")

    omie(DAY - timedelta(400)), omie(DAY), omie(DAY + timedelta(30))
    site = fields(home(load_kw=1), timezone="Europe/Lisbon", tariff={"buy": "pt"})
    said = refusal(make(site, "", path="omie_*"))
    assert said.startswith("omie_20240515.1: ") and "in the next day's file; add that of 2024-05-16" in said
    omie(DAY + timedelta(1))
    assert planned(make(site, "", path="omie_*")) == ((24, 1.2), "")
