from datetime import date

import polars as pl
import pytest

from flexops.core.fields import Role
from flexops.quality import passed, suites
from flexops.quality.findings import check_inputs
from flexops.quality.suites import SUITES, load_suite
from flexops.site.file import parse_site

DAY = date(2024, 6, 15)
RESERVE = (
    "reserve: {{capacity_price: {}, reference_price: 0.05, up_price: {}, down_price: {}, direction: {}, "
)
RESERVE += "shortfall_price: 0.1}}"


def one_hour(value, hour, otherwise=0):
    return f"{{bands: [{{start: {hour}:00, end: {hour + 1}:00, value: {value}}}], otherwise: {otherwise}}}"


def pv(power, more=""):
    return f"assets: [{{id: x, type: pv, power_kw: {power}, {more}}}]"


def ev(fields):
    return f"assets: [{{id: x, type: ev, capacity_kwh: 40, {fields}}}]"


def heater(fields):
    return f"assets: [{{id: x, type: water_heater, volume_l: 80, {fields}}}]"


def findings(members, top=""):
    """By member or field. The series `zero` is 0 all day, and `dip` has one zero and one negative price."""
    text = f"name: s\ntimezone: Europe/Berlin\nstep_minutes: 60\ntariff: {{buy: 0.2}}\n{top}\nmembers:\n"
    site = parse_site(text + "".join(f"- {{id: {k}, contracted_kw: 10, {v}}}\n" for k, v in members.items()))
    horizon = site.horizon(DAY)
    aligned = pl.concat(
        pl.DataFrame({"series": name, "start": horizon.starts, "value": values})
        for name, values in (("zero", [0.0] * 24), ("dip", [0.0, -0.05] + [0.1] * 22))
    ).with_columns(repeats=0, spread=0.0, note=None, file=pl.lit("s.csv"), line=2)
    found = check_inputs(site, horizon, aligned, lambda use: ("site.yaml", 1))
    return sorted((f.member or f.field, f.check, f.outcome) for f in found if f.outcome != "passed")


def test_every_role_is_in_exactly_one_suite():
    assert sorted(role for name in SUITES for role in load_suite(name)["meta"]["roles"]) == sorted(Role)


def test_each_slip_fails_its_own_check_and_sound_inputs_fail_none():
    errors = {
        "load_in_kw": "load_kw: 450",
        "pv_in_kw": pv(one_hour(3000, 12)),
        "rating_in_kw": ev("charge_kw: 7400"),
        "heat_in_kw": heater("draw_kw: 1400"),
        "driving_in_kw": ev("driving_kw: 2000"),
        "not_negative": ev("driving_kw: -1"),
        "pv_not_negative": pv(one_hour(-3, 12)),
        "pv_within_rating": pv(one_hour(8, 12), "peak_kw: 4"),
        "no_pv_at_night": pv(one_hour(2, 1)),
        "plugged_is_a_share": ev("plugged: 100"),
        "temperature_in_celsius": heater("ambient_c: 293"),
        "published": "tariff: {buy: {series: zero, add: 0.06}}",
        "energy_in_eur_per_kwh": "tariff: {sell: 4.5}",
        "gas_and_fee_in_eur_per_kwh": "tariff: {gas: 1.9}",
        "price_in_range": f"tariff: {{buy: {one_hour(23, 18, 0.1)}}}",
    }
    warnings = {
        "load_within_contract": "load_kw: 14",
        "load_not_negative": "load_kw: -2",
        "little_pv_at_night": pv(one_hour(20, 12, 0.2)),
        "price_is_usual": f"tariff: {{buy: {one_hour(4, 18, 0.1)}}}",
        "gas_and_fee_not_negative": "tariff: {gas: -0.02}",
    }
    sound = {
        "offset": pv(one_hour(3, 12, 0.004)),
        "standby": pv(-0.004),
        "dip": "tariff: {buy: dip, sell: 0}",
        "away": "load_kw: zero",
    }
    assert findings(errors | warnings | sound) == sorted(
        [(name, name, "error") for name in errors] + [(name, name, "warning") for name in warnings]
    )


@pytest.mark.parametrize(
    ("prices", "expected"),
    [
        (
            (3, 45, one_hour(-99, 3), 2),
            "capacity_in_eur_per_kw_h direction_in_range balancing_in_range balancing_in_eur_per_kwh",
        ),
        ((-0.01, one_hour(3, 3), "zero", -1), "capacity_in_range published"),
    ],
)
def test_balancing_prices_may_spike_but_not_slip(prices, expected):
    assert [check for _, check, _ in findings({"m": ""}, RESERVE.format(*prices))] == expected.split()


def test_with_coordinates_the_sun_decides_when_it_is_night():
    # In mid-June the sun does not set in Tromsø, and does not rise before 07:00 by this clock in Cape Town.
    assert findings({"m": pv(one_hour(2, 1))}, "latitude: 69.6\nlongitude: 19") == []
    assert findings({"m": pv(one_hour(2, 4))}, "latitude: -33.9\nlongitude: 18.4") == [
        ("m", "no_pv_at_night", "error")
    ]


def test_only_values_between_those_that_have_passed_are_spared_a_second_check(monkeypatch, tmp_path):
    asked, ask = [], suites._failing_rows
    monkeypatch.setattr(passed, "user_cache_path", lambda _: tmp_path)
    monkeypatch.setattr(suites, "_failing_rows", lambda *given: asked.append(given) or ask(*given))
    assert findings({"a": "load_kw: 1", "b": "load_kw: 3"}) == [] and asked
    asked.clear()
    passed._ranges.cache_clear()
    assert findings({"a": "load_kw: 4"}) == [] and not asked
    for _ in range(2):
        assert findings({"a": "load_kw: 450"}) == [("a", "load_in_kw", "error")]
    assert [outcome for *_, outcome in findings({"a": "load_kw: -1"})] == ["warning"]
