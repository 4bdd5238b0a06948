import numpy as np
import pytest

from flexops.control.simulator import unmanaged
from tests.sites import battery, car, fields, home, hourly, problem, pv, tank


def powers(*assets, series=None, **member):
    site = fields(home(*assets, **member), tariff={"buy": 0.2, "gas": 0.1})
    trace = unmanaged(problem(site, **series or {}))
    return {name: asset.power_kw for (_, name), asset in trace.assets.items()} | {
        "home": trace.meters["home"]
    }


def test_a_car_charges_on_arrival_until_it_is_full():
    trip = {"leave": "08:00", "back": "17:00", "kwh": 10}
    assert powers(car(soc_start=0.9, trips=[trip]))["car"] == pytest.approx(hourly(h0=4, h17_19=4, h19=2))


def test_a_charger_takes_only_what_the_connection_has_left():
    assert powers(car(), load_kw=3, contracted_kw=5)["car"] == pytest.approx(hourly(h0_10=2))


def test_a_battery_stores_only_its_own_surplus_and_covers_only_its_own_load():
    found = powers(battery(soc_start=0), pv("sun"), load_kw=1, series={"sun": hourly(h10_14=4)})
    assert found["battery"] == pytest.approx(hourly(h10_13=3, h13=1, h14_24=-1), abs=1e-9)
    assert found["home"].net_kw == pytest.approx(hourly(h0_10=1, h13=-2), abs=1e-9)


def test_a_tank_reheats_at_once():
    found = powers(tank(draw_kw="draw"), series={"draw": hourly(h7=5)})
    assert found["tank"] == pytest.approx(hourly(h7_9=2, h9=1), abs=0.07)


def test_a_room_is_held_at_the_edge_of_comfort_even_where_discomfort_is_cheap():
    room = {"id": "room", "type": "hvac", "resistance_k_per_kw": 5, "capacity_kwh_per_k": 3, "heating_kw": 3}
    cold = {"outdoor_c": 5, "start_c": 20, "discomfort_eur_per_k_h": 0.001}
    # 15 K over 5 K/kW, at a COP of 3.
    assert powers(room | cold)["room"] == pytest.approx(np.ones(24))


def test_an_appliance_starts_as_soon_as_it_may():
    dishes = {"id": "dishes", "type": "appliance", "power_kw": 2, "run_minutes": 90}
    found = powers(dishes | {"earliest": "10:00", "latest": "20:00"})
    assert found["dishes"] == pytest.approx(hourly(h10=2, h11=1))


def test_a_chp_unit_follows_the_heat_and_the_boiler_gives_what_it_cannot():
    chp = {"id": "chp", "type": "chp", "power_kw": 3, "electric_efficiency": 0.3, "heat_efficiency": 0.6}
    boiler = {"id": "boiler", "type": "boiler", "heat_kw": 9, "efficiency": 1}
    found = powers(
        chp | {"min_load": 0.5}, boiler, heat_demand_kw="heat", series={"heat": hourly(h0=2, h1=4, h2=8)}
    )
    assert found["chp"] == pytest.approx(hourly(h1=-2, h2=-3))
    assert found["home"].own_cost_eur == pytest.approx(hourly(h0=0.2, h1=2 / 3, h2=1.2))
