import pytest

from flexops.control.breaches import unmet_needs
from flexops.control.simulator import follow
from tests.control.plants import hour
from tests.sites import car, home, tank

ROOM = {"id": "room", "type": "hvac", "resistance_k_per_kw": 5, "capacity_kwh_per_k": 1e6, "outdoor_c": 5}
PUMP = {"id": "pump", "type": "heat_pump", "heat_kw": 3, "source_c": 5}


@pytest.mark.parametrize(
    ("member", "message"),
    [
        (
            home(car(trips=[{"leave": "00:10", "back": "09:00", "kwh": 9, "soc": 0.6}])),
            "home/car: trips.soc was missed by 4 kWh at 2024-05-15 00:00",
        ),
        # In a quarter-hour 10 kWh are drawn, and 0.5 put in.
        (
            home(tank(start_c=45, draws=[{"at": "00:30", "litres": 3600 / 4.186, "tap_c": 22}])),
            "home/tank: comfort_c was missed by 9.5 K at 2024-05-15 00:30",
        ),
        (home(ROOM | {"heating_kw": 2, "start_c": 17}), "home/room: comfort_min_c was missed by 3 K"),
        (home(PUMP, heat_demand_kw=5), "home: heat_demand_kw was missed by 2 kW"),
        (home(tank(start_c=30, discomfort_eur_per_k_h=0.01), PUMP, heat_demand_kw=3), None),
    ],
)
def test_a_need_that_was_missed_is_flagged_unless_it_has_a_price(member, message):
    made = hour(member)
    found = [flag.message[: len(message or "")] for flag in unmet_needs(made, follow(made, {}))]
    assert found == ([message] if message else [])
