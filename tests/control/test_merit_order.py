import pytest

from flexops.control.merit_order import supply
from tests.control.plants import hour, planned
from tests.sites import battery, car, home, pv

ROOM = {"id": "room", "type": "hvac", "resistance_k_per_kw": 5, "capacity_kwh_per_k": 10, "outdoor_c": 22}
CHP = {"id": "chp", "type": "chp", "power_kw": 4, "electric_efficiency": 0.4, "heat_efficiency": 0.4}
BOILER = {"id": "boiler", "type": "boiler", "heat_kw": 10, "efficiency": 0.8}


def steps(plan, name, direction):
    (asset,) = (asset for meter in plan.meters for asset in meter.assets if asset.owner[1] == name)
    return [pytest.approx(tuple(step)) for step in asset.headroom.get(direction, ())]


def offered(plan, direction):
    return [pytest.approx(step) for step in supply(plan, direction)]


def test_headroom_is_split_at_zero_and_at_the_firm_edge_and_priced_by_losses_and_wear():
    made = hour(home(battery(charge_efficiency=0.9, discharge_efficiency=0.8, wear_eur_per_kwh=0.02)))
    plan = planned(made, {"battery": 2}, up={"battery": -3}, marginal_value={"battery": 0.1})[0]
    assert steps(plan, "battery", "up") == [
        (2, 0, 2, 0.09, True, False),
        (0, -3, 3, 0.125 + 0.02, True, False),
        (-3, -5, 2, 0.125 + 0.02, False, False),
    ]
    assert steps(plan, "battery", "down") == [(2, 5, 3, -0.09, False, False)]


def test_headroom_ends_where_the_planned_charge_does():
    plans = planned(hour(home(battery(soc_start=0.15))), {"battery": [-4, 0, 0, 0]}, up={"battery": -5})
    assert steps(plans[1], "battery", "up") == [(0, -2, 2, 0, True, False)]


def test_the_tariff_changes_where_the_meter_passes_zero_and_only_firm_headroom_is_supplied():
    plan = planned(hour(home(battery(), load_kw=1)), up={"battery": -3}, marginal_value={"battery": 0.15})[0]
    assert offered(plan, "up") == [(0.15 - 0.2, 1), (0.15 - 0.05, 2)]
    assert offered(plan, "down") == []


def test_in_a_pool_the_fee_follows_each_member_and_the_rest_of_the_price_the_community():
    made = hour(home(battery(), load_kw=1), home(id="next", load_kw=2), pool={"price": 0.1, "fee": 0.03})
    plan = planned(made, up={"battery": -5}, marginal_value={"battery": 0.15})[0]
    assert offered(plan, "up") == [(0.15 - 0.2, 1), (0.15 - 0.17, 2), (0.15 - 0.05, 2)]


def test_a_pool_whose_fee_exceeds_the_spread_is_not_counted_on():
    made = hour(home(battery()), home(id="next", load_kw=9), pool={"price": 0.1, "fee": 0.16})
    assert offered(planned(made, up={"battery": -5})[0], "up") == [(-0.05, 5)]


def test_a_connection_goes_to_the_cheapest_asset_and_the_cap_limits_all():
    made = hour(home(battery(), car(), load_kw=1, contracted_kw=7))
    headroom = {"down": {"battery": 5, "car": 4}, "marginal_value": {"battery": 0.1, "car": 0.18}}
    assert offered(planned(made, **headroom)[0], "down") == [(0.02, 4), (0.1, 2)]
    assert offered(planned(made, cap_kw=5.5, **headroom)[0], "down") == [(0.02, 4), (0.1, 0.5)]


def test_curtailing_costs_what_the_sun_would_have_earned():
    plan = planned(hour(home(pv(3), load_kw=1)), down={"pv": 0})[0]
    assert offered(plan, "down") == [(0.05, 2), (0.2, 1)]


def test_a_cooling_room_takes_less_power_at_a_higher_set_point_and_none_beyond_zero():
    plan = planned(hour(home(ROOM | {"heating_kw": 2, "cooling_kw": 2})), {"room": -0.5}, up={"room": 1})[0]
    assert steps(plan, "room", "up") == [(-0.5, 0, 0.5, 0, True, False)]
    assert steps(plan, "room", "down") == [(-0.5, -2, 1.5, 0, False, False)]


def test_a_chp_is_priced_less_the_boilers_gas_and_its_minimum_load_is_all_or_nothing():
    made = hour(home(CHP | {"min_load": 0.5}, BOILER, heat_demand_kw=3), tariff={"buy": 0.2, "gas": 0.08})
    price = 0.08 / 0.4 - 0.08 / 0.8
    assert steps(planned(made, {"boiler": 3})[0], "chp", "up") == [
        (0, -2, 2, price, False, True),
        (-2, -3, 1, price, False, False),
    ]


def test_an_appliance_gives_no_headroom():
    dishes = {"type": "appliance", "power_kw": 2, "run_minutes": 60, "earliest": "00:00", "latest": "09:00"}
    plan = planned(hour(home({"id": "dishes"} | dishes)), down={"dishes": 2})[0]
    assert offered(plan, "down") == []
