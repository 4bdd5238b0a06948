"""From a site file in another currency to its plan and its bill."""

from datetime import date, timedelta

import polars as pl
import pytest
import time_machine
import yaml

import flexops.api as api
from flexops.core.basis import Mode
from flexops.core.errors import InputError
from flexops.pipeline.feed import Feed
from flexops.report.charts import TimeAxis
from flexops.report.prices import prices
from flexops.report.stored import StoredDay
from flexops.site.file import load_site
from tests.runs import operate_live, plan_live, runs, sandbox_of, settled
from tests.sites import DAY, at, baseline_of, battery, fields, home, hourly, problem, pv, reserve

DKK = {"code": "DKK", "per_eur": 7.5}
BY_DAY = {"code": "DKK", "per_eur": "rate"}
RATES = {"path": "rates.csv", "known": "after"}
PRICES = {"path": "prices.csv", "known": "ahead"}


def written(folder, *members, heading="spot", value=0.75, title="", rates=None, **top):
    """`value` holds in every hour around `DAY`, a Wednesday. `rates` are by the day of that May."""
    rows = [f"{at(hour).isoformat()},{value}" for hour in range(-7 * 24, 8 * 24)]
    (folder / "prices.csv").write_text("\n".join([*filter(None, [title]), f"time,{heading}", *rows]))
    if rates:
        rows = [f"2024-05-{day:02},{rate}" for day, rate in rates.items()]
        (folder / "rates.csv").write_text("\n".join(["date,rate", *rows]))
    usual = {"currency": BY_DAY if rates else DKK, "sources": [PRICES, *[RATES] * bool(rates)]}
    site = fields(*members or [home(load_kw=1)], **usual | {"tariff": {"buy": "spot"}} | top)
    (folder / "site.yaml").write_text(yaml.safe_dump(site))
    return folder


def known(folder, day=DAY, as_of=None):
    site = load_site(folder)
    feed = Feed.of(site, day, as_of or at(0, day), folder / "state")
    return site, (feed if as_of else feed.in_hindsight()).forecast(site.horizon(day))


def buy_eur(folder):
    site, forecast = known(folder)
    return forecast.inputs.values(site.tariff_of(None).buy)


@pytest.mark.parametrize(
    ("title", "heading", "unit", "value", "buy"),
    [
        ("", "spot", None, 0.75, {}),
        ("", "spot (DKK/kWh)", None, 0.75, {}),
        ("", "spot [DKK/MWh]", None, 750, {}),
        ("", "spot (kr./kWh)", None, 0.75, {}),
        ("", "spot (kr. pr. kWh)", None, 0.75, {}),
        ("", "spot (Øre/kWh)", None, 75, {}),
        ("", "spot (EUR/MWh)", None, 100, {}),
        ("", "spot (ct/kWh)", None, 10, {}),
        ("Prices in DKK/MWh", "spot", None, 750, {}),
        ("Elpriser i øre/kWh", "spot", None, 75, {}),
        ("Prices in EUR/MWh", "spot", None, 100, {}),
        ("", "spot", "øre/kWh", 75, {}),
        ("", "spot", "EUR/kWh", 0.1, {}),
        ("", "spot_dkk_mwh", None, 750, {"series": "spot_dkk_mwh"}),
        ("", "spot_eur_mwh", None, 100, {"series": "spot_eur_mwh", "scale": 0.001}),
        ("", "SpotPriceEUR", None, 100, {"series": "SpotPriceEUR", "scale": 0.001}),
        ("", "SpotPriceDKK", None, 750, {"series": "SpotPriceDKK", "scale": 0.001}),
    ],
)
def test_a_series_may_be_in_either_currency_and_its_add_is_in_the_sites(
    tmp_path, title, heading, unit, value, buy
):
    tariff, source = {"buy": {"series": "spot", "add": 1.5} | buy}, PRICES | {"unit": unit}
    written(tmp_path, title=title, heading=heading, value=value, tariff=tariff, sources=[source])
    assert buy_eur(tmp_path) == pytest.approx(0.1 + 0.2)


@pytest.mark.parametrize(("heading", "value"), [("spot (DKK/MWh)", 750), ("spot (EUR/MWh)", 100)])
def test_one_series_serves_a_tariff_and_the_reserve(tmp_path, heading, value):
    shared = reserve(reference_price={"series": "spot", "add": 0.01})
    site, forecast = known(written(tmp_path, heading=heading, value=value, reserve=shared))
    assert forecast.inputs.values(site.reserve.reference_price) == pytest.approx(0.11)
    assert buy_eur(tmp_path) == pytest.approx(0.1)


def test_a_series_with_no_unit_is_in_eur_where_only_the_reserve_names_it(tmp_path):
    written(tmp_path, value=0.1, tariff={"buy": 1.5}, reserve=reserve(reference_price="spot"))
    assert known(tmp_path)[1].inputs.series["spot"] == pytest.approx(0.1)


def test_a_site_without_a_currency_still_converts_by_its_scale(tmp_path):
    tariff = {"buy": {"series": "spot (DKK/MWh)", "scale": 0.000134}}
    written(tmp_path, heading="spot (DKK/MWh)", value=1000, tariff=tariff, currency=None)
    assert buy_eur(tmp_path) == pytest.approx(0.134)


@pytest.mark.parametrize(
    ("site", "says"),
    [
        ({"reserve": reserve(reference_price="spot")}, "also serves reserve.reference_price.*source's unit"),
        ({"title": "Nord Pool (EUR)"}, "its title mentions EUR. Set its source's unit"),
        (
            {"tariff": {"buy": {"series": "spot", "scale": 0.134}}},
            "0.134 in tariff.buy would convert it twice",
        ),
        (
            {"heading": "spot (EUR/kWh)", "value": 0.1, "tariff": {"buy": {"series": "spot", "scale": 7.46}}},
            "7.46 in tariff.buy would convert it twice",
        ),
        ({"heading": "spot (SEK/MWh)", "tariff": {"buy": "spot (SEK/MWh)"}}, "not understood.*DKK/MWh"),
        ({"sources": [PRICES | {"unit": "SEK/kWh"}]}, r"line \d+: .*SEK/kWh, which is not in the site's"),
        ({"sources": [PRICES | {"unit": "DKK/kWh"}], "currency": None}, "Set the site's currency"),
        ({"currency": DKK | {"per_eur": 0.134}}, r"line \d+: currency.per_eur .*inverted, so give 7.4627"),
        ({"currency": DKK | {"per_eur": 746}}, "for 100 euros, so give 7.46"),
        ({"currency": {"code": "XYZ", "per_eur": 0}}, "per_eur is 0"),
        ({"currency": DKK | {"code": "kr"}}, "three letters"),
        ({"currency": DKK | {"code": "EUR"}}, "must be 1 for EUR"),
        ({"currency": DKK | {"per_eur": {"sum": ["a", "b"]}}}, "a number or one series"),
        ({"rates": {13: 0.134, 14: 0.134}}, "currency.per_eur.*inverted, so give 7.4627"),
        (
            {"rates": {14: 7.5, 15: 746}, "sources": [PRICES, RATES | {"known": "ahead"}]},
            "^rates.csv line 3: currency.per_eur .*scale: 0.01.$",
        ),
        ({"tariff": {"buy": 250}}, "typical price is 250. Prices are in DKK/kWh"),
        ({"value": 750}, "typical price is 750. Prices are in DKK/kWh"),
        (
            {"value": 30, "sources": [PRICES | {"known": "after"}]},
            "typical price is 30. Prices are in DKK/kWh",
        ),
        (
            {"value": 750, "sources": [PRICES | {"known": "after"}]},
            "750 DKK, outside the plausible -15 to 45",
        ),
        ({"tariff": {"buy": 2, "peak": {"price_per_kw": 8000}}}, "peak.price_per_kw is 8000.*at most 7,500"),
    ],
)
def test_a_slip_is_refused_with_its_mend(tmp_path, site, says):
    with pytest.raises(InputError, match=says):
        api.plan(written(tmp_path, **site), DAY)


@pytest.mark.parametrize(("code", "rate", "buy"), [("DKK", 7.5, 2.5), ("HUF", 400, 60)])
def test_an_ordinary_price_is_planned_in_eur_without_a_warning(tmp_path, code, rate, buy):
    currency, tariff = {"code": code, "per_eur": rate}, {"buy": {"sum": ["spot", buy / 2]}}
    plan = api.plan(
        written(tmp_path, value=buy / 2, currency=currency, tariff=tariff), DAY, out=tmp_path / "o"
    )
    assert plan.meters["cost_eur"].sum() == pytest.approx(24 * buy / rate)
    assert api.query(tmp_path / "o", "select distinct outcome from validation").rows() == [("passed",)]


@pytest.mark.parametrize(("price_per_kw", "peak_kw"), [(6, 4), (9, 2)])
def test_a_plan_weighs_a_peak_in_kroner_against_wear_in_eur(price_per_kw, peak_kw):
    """Shaving a kW off the one hour wears the battery by 1 EUR, which is 7.5 DKK."""
    store = battery(power_kw=2, wear_eur_per_kwh=1, soc_start=0.5)
    tariff = {"buy": 1.5, "peak": {"price_per_kw": price_per_kw, "minutes": 60}}
    site = fields(home(store, load_kw="load"), currency=DKK, tariff=tariff)
    planned = baseline_of(problem(site, load=hourly(1, h18=4)))
    assert planned.schedule.meters["home"].net_kw.max() == pytest.approx(peak_kw)


@pytest.mark.parametrize("timezone", ["Europe/Copenhagen", "America/New_York"])
@pytest.mark.parametrize(
    ("last", "day", "rate", "is_final"),
    [
        (10, 10, 7.2, True),
        (10, 12, 7.2, True),
        (10, 13, 7.2, False),
        (14, 13, 7.2, True),
        (8, 11, 7.1, False),
    ],
)
def test_a_rate_holds_until_banks_open_again(tmp_path, timezone, last, day, rate, is_final):
    """The 10th is a Friday, and the Monday after it a holiday."""
    rates = {day: rate for day, rate in {7: 7.0, 8: 7.1, 9: 7.15, 10: 7.2, 14: 7.4}.items() if day <= last}
    written(tmp_path, rates=rates, timezone=timezone, sources=[PRICES, RATES | {"timezone": "UTC"}])
    _, forecast = known(tmp_path, date(2024, 5, day))
    assert set(forecast.inputs.series["rate"]) == {rate}
    assert set(forecast.unknown["rate"]) == {not is_final}
    assert forecast.inputs.series["spot"] * rate == pytest.approx(0.75)


def test_a_price_that_spans_days_has_each_days_rate(tmp_path):
    written(tmp_path, rates={14: 7.5, 15: 5, 16: 6})
    (tmp_path / "prices.csv").write_text("start,end,spot\n2024-05-01 00:00,2024-06-01 00:00,1.5")
    assert buy_eur(tmp_path) == pytest.approx(0.3)


@pytest.mark.parametrize("timing", ["after", "ahead"])
def test_a_plan_takes_the_last_rate_that_it_knows(tmp_path, timing):
    rates = {10: 7, 13: 7.5} | ({14: 5, 15: 6} if timing == "after" else {})
    written(tmp_path, rates=rates, sources=[PRICES, RATES | {"known": timing}])
    assert known(tmp_path)[1].inputs.series["rate"][0] == (6 if timing == "after" else 7.5)
    assert api.plan(tmp_path, DAY).meters["cost_eur"].sum() == pytest.approx(24 * 0.1)


def test_a_backtest_bills_each_day_in_kroner_at_its_own_rate(tmp_path):
    network = {"bands": [{"start": "17:00", "end": "21:00", "value": 1}], "otherwise": 0.4}
    tariff = [
        {"buy": 2, "sell": 0.3, "monthly_fee": 62, "peak": {"price_per_kw": 31, "floor_kw": 4}},
        {"from": "2024-05-16", "buy": {"sum": {"energy": "spot", "network": network}, "vat": 0.25}},
    ]
    members = home(load_kw=3), home(pv(1), id="roof", tariff={"monthly_fee": 0, "peak": {"price_per_kw": 0}})
    site = {"tariff": tariff, "pool": {"price": 1, "fee": 0.1}, "rates": {13: 7, 14: 7, 15: 7.5, 16: 8}}
    written(tmp_path, *members, heading="spot (EUR/MWh)", value=100, **site)
    found = api.backtest(tmp_path, DAY, DAY + timedelta(1), strategies=["none"], out=tmp_path / "out")

    results = found.results
    assert results["currency", "per_eur", "provisional"].rows() == [("DKK", 7.5, False), ("DKK", 8, False)]
    # The home buys 2 kW and takes 1 kW from the pool. Spot is 0.80 DKK on the second day.
    retail = [48 * 2, 2 * (24 * 0.8 + 4 * 1 + 20 * 0.4) * 1.25]
    for column, dkk in {
        "retail_eur": retail,
        "fee_eur": [2.4] * 2,
        "fixed_eur": [2] * 2,
        "peak_eur": [4] * 2,
    }.items():
        assert (results[column] * results["per_eur"]).to_list() == pytest.approx(dkk)
    roof = found.bills.filter(member="roof")["bill_eur"]
    assert roof.to_list() == pytest.approx([-24 / 7.5, -24 / 8])
    parts = api.query(tmp_path / "out", "select part, eur * 8 from bill_parts where member = 'home'")
    assert dict(parts.rows()) == pytest.approx({"energy": 38.4, "network": 24, "VAT": 15.6})


def test_a_live_day_is_provisional_until_its_rate_is_known(tmp_path):
    site = {"heading": "spot (EUR/MWh)", "value": 100, "tariff": {"buy": {"series": "spot", "add": 0.4}}}
    own = runs(written(tmp_path, rates={13: 7, 14: 7.5}, **site), tmp_path / "out", Mode.LIVE)
    with sandbox_of(tmp_path):
        plan_live(own)
        operate_live(own, [0])

    def billed():
        with time_machine.travel(at(30)):
            run = settled(runs(tmp_path, own.out, Mode.LIVE))
        return run, run.rows("results").select("per_eur", pl.col.retail_eur * pl.col.per_eur, "provisional")

    run, results = billed()
    assert results.row(0) == (7.5, pytest.approx(24 * 1.15), True)
    assert "prices are forecast (rate)" in run.rows("flags").filter(kind="provisional")["message"][0]

    # Today's file is in another currency, which is nothing to that day.
    written(tmp_path, rates={13: 7, 14: 7.5, 15: 8}, **site, currency={"code": "SEK", "per_eur": 11})
    run, results = billed()
    assert results.row(0) == (8, pytest.approx(24 * 1.2), False)
    assert run.rows("results")["currency"][0] == "DKK"

    stored = StoredDay(run.store, own.site, DAY)
    chart = prices(stored, TimeAxis(stored.record.quarters))
    assert chart.layout.yaxis.title.text == "Price (DKK/kWh)"
    assert set(chart.data[0].y) == {1.1}


def test_a_rate_that_is_edited_at_noon_counts_from_the_next_day(tmp_path):
    own = runs(written(tmp_path), tmp_path / "out", Mode.LIVE)
    with sandbox_of(tmp_path):
        plan_live(own)
        operate_live(own, [0, 12], lambda hour: hour and written(tmp_path, currency=DKK | {"per_eur": 5}))
    with time_machine.travel(at(30)):
        results = settled(runs(tmp_path, own.out, Mode.LIVE)).rows("results")
    assert results["per_eur", "retail_eur"].row(0) == pytest.approx((7.5, 24 * 0.1))
