import numpy as np
import pytest

from flexops.planning.budget import Budget
from flexops.planning.day_ahead.window import CurveSales, Sale
from flexops.planning.reserve.firm import plan_firm
from flexops.planning.uncertainty import PremiumTier, Uncertainty
from tests.sites import baseline_of, battery, car, fields, home, hourly, problem, pv, reserve, window


def offered(*assets, solver="highs", margin=0, sold=(), top=None, series=None, **settings):
    """A home with a load of 8 kW, so that no change makes it export."""
    windows = {"windows": [offer for offer, _ in sold]}
    site = fields(home(*assets, load_kw=8), reserve=reserve(**settings), flexibility=windows, **top or {})
    made = problem(site, solver=solver, **series or {})
    tops = {w: Sale(kwh, 0) for w, (_, kwh) in zip(made.site.flexibility.windows, sold, strict=True)}
    curves = CurveSales(tops, [frozenset([w]) for w in tops])
    margins = dict.fromkeys(("up", "down"), np.full(len(made.horizon), float(margin)))
    return plan_firm(made, baseline_of(made).schedule, curves, Uncertainty(margins), Budget(60)).kw


@pytest.mark.parametrize("step_minutes", [15, 60])
def test_an_idle_battery_offers_its_power_less_the_margin(solver, step_minutes):
    kw = offered(battery(capacity_kwh=40), solver=solver, margin=1.25, top={"step_minutes": step_minutes})
    assert kw["up"].tolist() == kw["down"].tolist() == [3.7] * 24


def test_a_longer_run_of_calls_shares_the_stored_energy():
    kw = offered(battery(wear_eur_per_kwh=0.1), run_hours=3, min_kw=0)
    for direction in ("up", "down"):
        assert np.convolve(kw[direction], np.ones(3), "valid").max() == pytest.approx(5, abs=0.3)
        assert np.convolve(kw[direction], np.ones(3), "valid").max() <= 5 + 1e-6


def test_offers_keep_to_the_markets_step_and_minimum():
    assert set(offered(battery(capacity_kwh=40), step_kw=2)["up"]) == {4}
    assert set(offered(battery(capacity_kwh=40), min_kw=6)["up"]) == {0}


def test_a_battery_forgoes_arbitrage_only_for_a_capacity_price_that_pays_more():
    def up_at_midday(capacity_price):
        prices = {"top": {"tariff": {"buy": "price"}}, "series": {"price": hourly(0.1, h10_12=0.5, h13=0.5)}}
        paid = {"bands": [{"start": "12:00", "end": "13:00", "value": capacity_price}], "otherwise": 0}
        return offered(battery(), capacity_price=paid, **prices)["up"][12]

    # The baseline recharges at 12:00, and stopping that is free. More takes energy kept back from the peak.
    assert (up_at_midday(0.01), up_at_midday(1)) == (5, 10)


def test_pv_offers_its_curtailment_downwards_only():
    kw = offered(pv("sun"), series={"sun": hourly(h10_14=3)})
    assert (kw["up"].tolist(), kw["down"].tolist()) == ([0] * 24, hourly(h10_14=3).tolist())


def test_a_car_offers_nothing_while_away_nor_what_its_trip_needs():
    trip = {"leave": "02:00", "back": "12:00", "kwh": 20}
    kw = offered(car(discharge_kw=4, charge_kw=0.5, soc_end=0, trips=[trip]), min_kw=0)
    assert kw["up"][:2].max() <= 1
    assert not kw["up"][2:12].any()


def test_no_kilowatt_is_sold_in_a_window_and_as_reserve():
    kw = offered(battery(capacity_kwh=40), sold=[(window(10, 12, "up"), 6)])
    assert (kw["up"][10:12].tolist(), kw["down"][10:12].tolist()) == ([2, 2], [0, 0])


def test_no_kilowatt_hour_is_either():
    kw = offered(battery(), sold=[(window(10, 12, "up"), 10)])
    assert kw["up"][12] == 0
    assert kw["up"][9] == 0


def test_too_many_windows_to_prove_it_for_are_named_as_the_cause_of_no_offer():
    windows = [window(hour, hour + 1, "up") for hour in range(0, 14, 2)]
    made = problem(fields(home(battery()), reserve=reserve(), flexibility={"windows": windows}))
    tops = dict.fromkeys(made.site.flexibility.windows, Sale(1, 0))
    curves = CurveSales(tops, [frozenset([one]) for one in tops])
    offer = plan_firm(made, baseline_of(made).schedule, curves, Uncertainty(), Budget(60))
    assert not offer.kw["up"].any() and "Offer fewer windows" in offer.obstacle


def test_charging_that_only_activations_would_make_space_for_is_not_offered(solver):
    """A sure activation would cancel 5 kW of charging in every hour. With none, the battery just fills.

    So in the 18 hours that have a price, it offers its 5 kW of discharging and at most 40 kWh of charging.
    """
    paid = {"bands": [{"start": "06:00", "end": "00:00", "value": 0.01}], "otherwise": 0}
    terms = reserve(capacity_price=paid, period_minutes=15, baseline="gate")
    made = problem(
        fields(home(battery(capacity_kwh=40, wear_eur_per_kwh=0.01), load_kw=8), reserve=terms), solver=solver
    )

    def up_kwh(is_foreseen):
        tiers = Uncertainty(
            tiers=[PremiumTier("up", np.ones(24), np.full(24, 0.45))], is_foreseen=is_foreseen
        )
        return (
            plan_firm(made, baseline_of(made).schedule, CurveSales({}, []), tiers, Budget(60)).kw["up"].sum()
        )

    assert 18 * 5 <= up_kwh(is_foreseen=False) <= 18 * 5 + 40 < up_kwh(is_foreseen=True)
