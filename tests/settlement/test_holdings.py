from datetime import timedelta

import pytest

from flexops.settlement.holdings import Midnights, holdings_frame, stored_eur
from flexops.store.conform import no_rows
from tests.sites import DAY, battery, fields, home, hourly, problem, tank

ROOM = {"type": "hvac", "resistance_k_per_kw": 5, "capacity_kwh_per_k": 3, "heating_kw": 3, "cooling_kw": 3}
STORE = {"type": "heat_store", "capacity_kwh": 20, "power_kw": 6}
BOILER = {"id": "boiler", "type": "boiler", "heat_kw": 9, "efficiency": 0.9}
# 333.15 K over a lift of 60 K, at 60 / 333.15 * 4 of the ideal: a COP of 4.
PUMP = {"id": "pump", "type": "heat_pump", "heat_kw": 9, "source_c": 5, "carnot_efficiency": 240 / 333.15}
CHP = {"id": "chp", "type": "chp", "power_kw": 3, "electric_efficiency": 0.3, "heat_efficiency": 0.6}
DISHES = {"type": "appliance", "power_kw": 3, "run_minutes": 100, "earliest": "20:00", "latest": "07:00"}


def day_of(assets, buy, opening, closing, before=None, day=DAY):
    """The asset `x` leads the reference by these amounts at the two midnights."""
    made = problem(fields(home(*assets), tariff={"buy": "buy", "gas": 0.09}), day, buy=buy)
    level = made.whole_start

    def ahead(by):
        return level | {("home", "x"): {name: value + by for name, value in level["home", "x"].items()}}

    real = Midnights(ahead(opening), ahead(closing))
    return holdings_frame(
        [(made, 1)],
        real,
        *[Midnights(level, level)] * 2,
        no_rows("holdings") if before is None else before,
        {},
    )


@pytest.mark.parametrize(
    ("asset", "others", "eur"),
    [
        (battery(), [], 0.2),
        (tank(), [], 0.2),
        (ROOM | {"outdoor_c": 5, "heating_cop": 4}, [], 0.05),
        (ROOM | {"outdoor_c": 35, "cooling_cop": 2}, [], -0.1),
        (ROOM | {"outdoor_c": 22}, [], 0),
        (STORE, [BOILER], 0.1),
        (STORE, [BOILER, PUMP], 0.05),
        # A kWh of gas costs 0.09 and spares 0.06 of power, for 0.6 kWh of heat.
        (STORE, [CHP], 0.05),
        (DISHES, [], 0.01),
    ],
)
def test_without_a_plan_one_more_unit_in_store_is_worth_its_replacement_at_the_mean_price(asset, others, eur):
    frame = day_of([asset | {"id": "x"}, *others], hourly(0.1, h0_12=0.3), 0, 1)
    assert stored_eur(frame, ["home", "other"], "") == pytest.approx([eur, 0])


def test_energy_that_is_kept_and_given_back_is_worth_nothing_in_all_whatever_the_prices():
    days, frame = [], None
    for number, (price, opening, closing) in enumerate([(0.1, 0, 4), (0.5, 4, 4), (0.3, 4, 0)]):
        frame = day_of([battery(id="x")], hourly(price), opening, closing, frame, DAY + timedelta(number))
        days.append(stored_eur(frame, ["home"], "").item())
    assert days == pytest.approx([0.4, 1.6, -2])
