import numpy as np
import pytest

from flexops.core.errors import FlexopsError
from flexops.settlement.frames import Meters
from tests.settlement.days import QUARTERS, meters, order, settled, spans
from tests.sites import fields, home, hourly


def battery_day(price=0.55, **more):
    """`a` covers its 4 kWh from its battery and buys 3 back, with 0.30 of wear; `b` does nothing."""
    reference = {"a": hourly(h10=4), "b": hourly(h10=5)}
    real = reference | {"a": hourly(h20=3)}
    called = {"activations": [order("reserve", "up", 10, 11, 4, price)]}
    return settled(real, reference, own=[0.3, 0], stored=[-1.5, 0], **called | more)


def test_wear_and_an_emptier_battery_are_made_good_before_the_gain_is_shared():
    # Income 2.00. a saves 0.20 but wears 0.30 and lacks 1.5 kWh worth 0.30, so the gain is 1.60.
    tables = battery_day()
    assert tables["bills"]["bill_eur"].to_list() == [-1.0, 0.6]
    assert tables["bills"]["gain_eur"].to_list() == pytest.approx([1.2, 0.4])
    assert tables["results"]["net_cost_eur"].item() == pytest.approx(1.6 + 0.3 - 2)


def test_a_loss_falls_equally():
    assert battery_day(price=0.1)["bills"]["gain_eur"].to_list() == pytest.approx([-0.1, -0.1])


def test_equal_sharing_divides_the_income_and_makes_nothing_good():
    assert battery_day(billing={"sharing": "equal"})["bills"]["bill_eur"].to_list() == [-0.4, 0]


def test_a_day_that_goes_as_its_reference_shares_nothing():
    same = {"a": hourly(h10=4.013), "b": hourly(h10=5.014)}
    assert settled(same, same)["bills"]["flexibility_eur", "bill_eur", "gain_eur"].rows() == [
        (0, 0.8, 0),
        (0, 1.01, 0),
    ]


def test_the_after_effects_of_earlier_activations_are_shared_on_a_day_with_no_orders():
    # a saves 0.20, but wears 0.30 and lacks 0.30 in store.
    assert battery_day(activations=[])["bills"]["gain_eur"].to_list() == [-0.2, -0.2]


def test_breaches_of_the_tolerance_are_listed_and_not_fined():
    real = {"a": hourly(h10=-4, h12=-3, h14=1, h15=2.5)}
    curve, reserve = order("curves", "up", 10, 11, 2), order("reserve", "up", 12, 13, 3)
    tables = settled(real, activations=[curve, reserve], flexibility={"tolerance_kw": 1})
    assert tables["breaches"].rows() == [(start, 2.5, 1.5) for start in QUARTERS.starts[60:64]]
    assert tables["results"]["penalty_eur"].item() == 0
    assert settled(real, activations=[reserve], flexibility={"tolerance_kw": 1})["breaches"].is_empty()


def test_a_missing_or_repeated_reading_is_refused():
    frame = meters(QUARTERS, {"a": hourly(), "b": hourly()})
    day = spans(fields(home(id="a"), home(id="b")))
    with pytest.raises(FlexopsError, match="no row for b at 2024-05-15 23:45"):
        Meters.of("readings", frame.head(-1), day)
    with pytest.raises(FlexopsError, match="repeated"):
        Meters.of("readings", frame.vstack(frame.head(1)), day)


def test_on_random_days_bills_add_up_and_nobody_loses_unless_all_do():
    rng, gains = np.random.default_rng(0), []
    for _ in range(30):
        names = [f"m{i:02}" for i in range(rng.integers(1, 20))]
        reference = {name: rng.normal(0, 2, 24) for name in names}
        real = {
            name: kw + rng.normal(0, 0.3, 24) - hourly(h10=rng.uniform(0, 2))
            for name, kw in reference.items()
        }
        called = [order("reserve", "up", 10, 11, len(names), rng.uniform(0, 0.6))]
        costs = {"own": rng.uniform(0, 0.4, len(names)), "stored": rng.normal(0, 1, len(names))}
        tables = settled(real, reference, activations=called, pool={"price": 0.1, "fee": 0.01}, **costs)

        # One tariff: the retailer sees only the community's net, and the rest pays the fee.
        net = np.array(list(real.values()))
        bought, sold = net.sum(axis=0).clip(0).sum(), -net.sum(axis=0).clip(None, 0).sum()
        total = 0.2 * bought - 0.05 * sold + 0.01 * (net.clip(0).sum() - bought)
        bills, income = tables["bills"], tables["results"]["income_eur"].item()
        assert sum(round(100 * eur) for eur in bills["bill_eur"]) == round(100 * (total - income))
        gains.append(bills["gain_eur"].sum() / len(names))
        if gains[-1] >= 0:
            assert bills["gain_eur"].min() >= 0
        elif gains[-1] < -0.01:
            assert np.ptp(bills["gain_eur"].to_numpy()) < 0.0301
    assert min(gains) < -0.01 < 0.01 < max(gains)
