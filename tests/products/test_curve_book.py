from zoneinfo import ZoneInfo

from flexops.core.time import Horizon
from flexops.products.curves import curve_offer
from flexops.site.products import Window
from tests.sites import DAY, window

HORIZON = Horizon.of_day(DAY, ZoneInfo("UTC"), 60)


def steps(curve, shape):
    offer = curve_offer(Window(**window(11, 14, "up", shape)), curve, HORIZON)
    return offer and [(step.price_eur_per_kwh, step.energy_kwh, step.power_kw) for step in offer.steps]


def test_prices_round_up_and_quantities_down_but_solver_noise_does_neither():
    assert steps([(0, 0), (0.012341, 2), (0.10000000001, 2.9999999999)], "flat") == [
        (0.01235, 1.998, 0.666),
        (0.1, 3, 1),
    ]


def test_steps_that_round_together_become_one():
    assert steps([(0.100001, 1), (0.100002, 2), (0.2, 2.0004)], "free") == [(0.10001, 2, None)]


def test_a_curve_without_energy_is_no_offer():
    assert steps([(0, 0)], "free") is None
