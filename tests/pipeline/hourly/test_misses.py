import numpy as np
import pytest

from flexops.core.orders import Order
from flexops.model.schedule import Shortfall
from flexops.pipeline.hourly.misses import limit_flags, shortfall_flags
from flexops.planning.commitments import Commitments
from flexops.site.schema import Site
from tests.sites import DAY, at, fields, home, hourly, tank

SITE = Site.model_validate(fields(home(tank(id="tank", volume_l=150))))
QUARTERS = SITE.quarters(DAY)


def order(start, end, kw):
    times = {"start": at(start), "end": at(end), "energy_kwh": kw * (end - start)}
    return Order(product="reserve", direction="up", price_eur_per_kwh=0.1, **times)


def test_each_run_of_activations_has_its_own_shortfall():
    commitments = Commitments(QUARTERS, np.zeros(96), [order(7, 8, 5), order(19, 24, 4), order(12, 13, 1)])
    flags = shortfall_flags(commitments, np.repeat(hourly(h7=0.05, h20_22=2.4), 4))
    assert [(flag.energy_kwh, flag.minor, flag.start, flag.until) for flag in flags] == [
        (pytest.approx(0.05), True, at(7), at(8)),
        (pytest.approx(4.8), False, at(19), at(24)),
    ]


def test_missed_power_adds_up_and_a_missed_temperature_is_the_heat_that_it_lacks_at_worst():
    amount = np.repeat(hourly(h0=2, h1=1), 4)
    missed = [
        Shortfall(("home", None), "contracted_kw", "kW", True, amount),
        Shortfall(("home", "tank"), "comfort_c", "K", True, amount),
        Shortfall(("home", "tank"), "comfort_c", "K", False, amount),
    ]
    heat_kwh = pytest.approx(2 * 150 * 4.186 / 3600, rel=0.01)
    assert [(flag.subject, flag.energy_kwh, flag.minor) for flag in limit_flags(SITE, QUARTERS, missed)] == [
        ("home: contracted_kw", 3, False),
        ("home/tank: comfort_c", heat_kwh, False),
        ("home/tank: comfort_c", heat_kwh, True),
    ]


@pytest.mark.parametrize(
    ("quarter", "unit", "count"), [(6, "kWh", 1), (7, "kWh", 0), (20, "K", 0), (95, "kWh", 1), (20, "kW", 1)]
)
def test_a_level_that_a_long_period_may_have_asked_for_too_early_is_not_flagged(quarter, unit, count):
    """For a car that leaves at 02:45, the period from 02:00 asks by the end of quarter-hour 7."""
    missed = Shortfall(("home", "tank"), "any", unit, True, 3.0 * (np.arange(96) == quarter))
    assert len(list(limit_flags(SITE, QUARTERS, [missed]))) == count
