from datetime import date

import numpy as np
import polars as pl
import pytest

from flexops.core.errors import FlexopsError
from flexops.core.time import DAY as ONE_DAY
from flexops.core.time import HOUR
from flexops.ledger.entry import Kind
from flexops.pipeline.settlement.bills import settle
from flexops.pipeline.settlement.closing import actual_series
from flexops.pipeline.settlement.versions import versions_of
from flexops.pipeline.wording import describe
from tests.runs import moved, runs
from tests.settlement.days import RESERVE, meters, order
from tests.sites import DAY, fields, home, hourly, write_site


def metered(tmp_path, site, day=DAY, **series):
    return runs(write_site(tmp_path / "site", site, day, **series), tmp_path / "out").settlement(day)


def read_meters(run, real, reference, origin="measured"):
    """Close the day on these."""
    tables = {
        table: meters(run.site.quarters(run.day), {"home": net_kw}).with_columns(origin=pl.lit(origin))
        for table, net_kw in (("readings", real), ("reference", reference))
    }
    tables["series"] = actual_series(run, versions_of(run))
    run.append(Kind.CLOSE, tables, version=run.record().versions[-1][1])


def store_orders(run, baseline_kw=None, **orders):
    tables = {table: pl.DataFrame([vars(one)]) for table, one in orders.items()}
    if baseline_kw is not None:
        starts = run.site.horizon(run.day).starts
        tables["submitted_baseline"] = pl.DataFrame(
            {"start": starts} | dict.fromkeys(("net_kw", "day_ahead_kw"), baseline_kw)
        )
    run.append(Kind.ORDERS, tables)


@pytest.mark.parametrize(("day", "hours"), [(date(2024, 3, 31), 23), (DAY, 24), (date(2024, 10, 27), 25)])
def test_a_day_of_any_length_is_settled_as_by_hand(tmp_path, day, hours):
    run = metered(tmp_path, fields(home(), timezone="Europe/Helsinki", reserve=RESERVE), day)
    quarters, reference = run.site.quarters(day), np.full(hours, 5.0)
    # On the long day these are the two hours that the clock calls 03:00. Only the second is bid.
    award, call = (
        order("reserve", "up", 3, 5, 4, 0.05, horizon=quarters),
        order("reserve", "up", 4, 5, 4, 0.55, horizon=quarters),
    )
    store_orders(run, 5.0, awards=award, activations=call)
    hour = quarters.start + 4 * HOUR
    bid = {"start": hour, "end": hour + HOUR, "direction": "up", "price_eur_per_kwh": 0.1, "power_kw": 4}
    run.runs.hourly(hour - HOUR).append(
        Kind.RESCHEDULE,
        {"energy_bids": pl.DataFrame([bid | {"step": 0}])},
        start=hour - HOUR,
        end=hour + HOUR,
    )
    read_meters(run, reference - 3 * (np.arange(hours) == 4), reference)

    result = settle(run)
    income = 4 * 0.05 - 4 * 0.05 + 3 * 0.5 - 0.5
    assert (result.income_eur, result.net_cost_eur) == pytest.approx((income, hours - 0.6 - income))
    assert (result.called_kwh, result.delivered_kwh, result.awarded_kwh, result.withheld_kwh) == (4, 3, 8, 4)
    assert describe(result) == (
        f"Bills total {hours - 1.6:.2f} EUR. Delivered 3.00 of 4.00 kWh activated. On target in 0 of 4 "
        "quarter-hours. Withheld 4.00 of 8.00 kWh awarded. "
        "Flexibility earned 1.00 EUR after penalties; members gain 1.60 EUR. "
        "Simulated: a replay of past prices, so no money is due."
    )
    assert run.store.read("trades", *run.place).height == 4 * hours


def test_estimated_readings_are_provisional_until_settled_again_on_real_ones(tmp_path):
    run = metered(tmp_path, fields(home()))
    read_meters(run, hourly(2), hourly(2), "estimated")
    assert "Provisional: 96 of 96 readings are estimated." in describe(settle(run))
    assert run.store.read("flags", *run.place)["kind"].to_list() == ["provisional"]

    read_meters(run, hourly(1), hourly(1))
    assert "changed the bills by -4.80 EUR in all" in describe(settle(run))
    assert run.store.read("results", *run.place)["billed_eur", "provisional"].rows() == [(4.8, False)]
    assert run.rows("flags")["kind"].to_list() == ["settled_again"]


@pytest.mark.parametrize(("buy", "provisional"), [("spot", True), (0.2, False)])
def test_a_forecast_makes_the_day_provisional_only_if_it_is_billed(tmp_path, buy, provisional):
    site = fields(home(load_kw="load"), tariff={"buy": buy})
    run = metered(tmp_path, site, DAY - ONE_DAY, spot=hourly(0.2), load=hourly(1))
    run = moved(run, DAY, run.site.settling_time(DAY))
    read_meters(run, hourly(1), hourly(1))
    assert ("prices are forecast (spot)" in describe(settle(run))) is provisional
    assert run.store.read("results", *run.place)["provisional"].item() is provisional


def test_an_activation_is_not_settled_without_a_submitted_baseline(tmp_path):
    run = metered(tmp_path, fields(home()))
    read_meters(run, hourly(1), hourly(1))
    store_orders(run, activations=order("curves", "up", 10, 11, 1))
    with pytest.raises(FlexopsError, match="no submitted baseline"):
        settle(run)


def test_a_breach_of_the_tolerance_is_flagged(tmp_path):
    run = metered(tmp_path, fields(home(), flexibility={"tolerance_kw": 0.5}))
    read_meters(run, hourly(1, h10=0, h11=3), hourly(1))
    store_orders(run, 1.0, activations=order("curves", "up", 10, 11, 1))
    assert "tolerance_kw was exceeded for 1 h, by up to 1.500 kW" in describe(settle(run))
