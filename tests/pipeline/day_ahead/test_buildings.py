import pytest

from flexops.core.errors import InputError
from flexops.pipeline.day_ahead import inputs, plans
from flexops.pipeline.wording import describe
from tests.runs import runs
from tests.settlement.days import settled
from tests.sites import DAY, fields, home, hourly, pv, window, write_site

pytestmark = pytest.mark.slow


def started(tmp_path, site, **series):
    run = runs(write_site(tmp_path / "site", site, **series), tmp_path / "out").day_ahead(DAY)
    inputs.ingest(run)
    inputs.validate(run)
    return run


def test_scenarios_and_a_missed_service_are_reported_and_still_bind_a_curve_read_from_the_tables(tmp_path):
    """At noon the load is 12 kW, and the sun gives 10, or 9 on the dull day. The cap is 1."""
    site = fields(
        home(pv("sun"), load_kw=12),
        scenarios=[{"id": "dull", "pv": 0.9}, {"id": "forecast"}],
        services=[{"id": "cap", "start": "12:00", "end": "13:00", "max_import_kw": 1}],
        flexibility={"windows": [window(12, 14, "down", "free", id="noon")]},
    )
    run = started(tmp_path, site, sun=hourly(h12_14=10))
    summary = describe(plans.baseline(run))
    assert "expected to cost 53.90 EUR" in summary
    assert "dull 54.00, forecast 53.80 EUR. Unavoidable deviation: dull 1.000 kWh." in summary
    assert (
        "Grid service cap adds 0.00 EUR. It cannot be met: max_import_kw is 1, and 2.00 can be held."
        in summary
    )
    missed = run.store.read("scenario_shortfalls", *run.place)
    assert missed["scenario", "member", "service"].rows() == [
        ("dull", None, "cap"),
        ("forecast", None, "cap"),
    ]
    assert missed["amount"].to_list() == pytest.approx([2, 1], abs=1e-4)

    plans.curve(run, "noon")
    assert run.store.read("curves", *run.place)["energy_kwh"][-1] == pytest.approx(9, abs=1e-4)


def test_co2_counts_what_is_bought_and_burnt_and_gives_no_credit_for_exports(tmp_path):
    boiler = {"id": "boiler", "type": "boiler", "heat_kw": 20, "efficiency": 0.9}
    site = fields(
        home(pv("sun"), boiler, load_kw=2, heat_demand_kw=9),
        tariff={"buy": 0.2, "sell": 0.05, "gas": 0.05},
        co2={"grid_kg_per_kwh": {"series": "grams", "scale": 0.001}, "gas_kg_per_kwh": 0.2},
        step_minutes=30,
    )
    run = started(tmp_path, site, sun=hourly(h12=5), grams=hourly(100, h3=400))
    describe(plans.baseline(run))
    by_hour = run.store.read("baseline", *run.place)["co2_kg"].to_numpy().reshape(24, 2).sum(axis=1)
    assert by_hour == pytest.approx(10 * 0.2 + 2 * hourly(0.1, h3=0.4, h12=0))


def test_a_series_in_grams_stops_the_day(tmp_path):
    with pytest.raises(InputError, match=r"205 kg/kWh is not plausible.*scale to 0\.001"):
        started(tmp_path, fields(home(), co2={"grid_kg_per_kwh": "grams"}), grams=hourly(205))


def test_settlement_counts_the_co2_of_what_the_pool_did_not_supply():
    real = {"a": hourly(h3=4), "b": hourly(h3_5=-1)}
    results = settled(real, pool={"price": 0.1}, co2={"grid_kg_per_kwh": 0.2})["results"]
    assert results["grid_co2_kg"][0] == pytest.approx((4 - 1) * 0.2)
