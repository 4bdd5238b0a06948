from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from flexops.products.books import EnergyBook, ReserveBook
from flexops.products.curves import curve_awards
from flexops.products.energy_bids import ladder
from flexops.products.product import RecordedPrices
from flexops.products.reserve import energy_activations, reserve_awards
from tests.market.bsp import DAY, book, book_fields

HOUR = datetime(2025, 6, 11, 18, tzinfo=UTC)
MINUTE = timedelta(minutes=1)


@pytest.mark.parametrize(("price", "kwh"), [(0.0999, 1), (0.1, 4), (0.3, 4)])
def test_a_curve_clears_on_its_highest_step_at_or_below_the_price_and_is_paid_that_price(price, kwh):
    assert [(a.energy_kwh, a.price_eur_per_kwh) for a in curve_awards(book(), price)] == [(kwh, price)]


def test_one_offer_of_an_exclusive_group_is_awarded():
    offers = [
        book_fields(kwh=kwh)["offers"][0] | {"window": window, "exclusive_group": group}
        for window, kwh, group in [("a", 4, "c"), ("b", 6, "c"), ("c", 2, None)]
    ]
    assert [award.window for award in curve_awards(book(offers=offers), 0.1)] == ["b", "c"]


@pytest.mark.parametrize(
    ("directions", "prices", "called"),
    [
        ([1, 1, 0, 1], [0.1, 0.1, 0.1, 0.1], [("up", m, m + 15, 4, 0.1) for m in (0, 15, 45)]),
        (
            [1, 1, 1, 1],
            [0.09, 0.15, 0.7 - 0.5, 0.2],
            [("up", 15, 30, 4, 0.15), ("up", 30, 45, 6, 0.2), ("up", 45, 60, 6, 0.2)],
        ),
        ([-1, -1, -1, 1], [0.3, 0, -0.05, -0.05], [("down", 15, 30, 2, 0), ("down", 30, 45, 5, -0.05)]),
        ([0, 0, 0, 0], [9, 9, -9, -9], []),
    ],
)
def test_a_bid_is_called_in_the_quarters_whose_direction_matches_and_price_reaches(
    directions, prices, called
):
    sides = {"up": ladder("up", [(0.1, 4), (0.2, 6)]), "down": ladder("down", [(0.01, 2), (-0.02, 5)])}
    bids = EnergyBook(site="homes", day=DAY, timezone="UTC", hour=HOUR, **sides)
    prices, directions = (np.pad(np.array(values, float), (72, 20)) for values in (prices, directions))
    recorded = RecordedPrices(bids.horizon(15), {}, prices, prices, directions)
    orders = energy_activations(bids, recorded, HOUR + 60 * MINUTE)
    assert called == [
        (o.direction, (o.start - HOUR) / MINUTE, (o.end - HOUR) / MINUTE, o.power_kw, o.price_eur_per_kwh)
        for o in orders
    ]


@pytest.mark.parametrize(
    ("minutes", "known"), [(-7.6, 0), (-7.5, 1), (7.4, 1), (7.5, 2), (37.4, 3), (37.5, 4)]
)
def test_each_quarter_hours_activation_is_known_seven_and_a_half_minutes_before_it(minutes, known):
    bids = EnergyBook(site="homes", day=DAY, timezone="UTC", hour=HOUR, up=ladder("up", [(0.1, 4)]))
    recorded = RecordedPrices(bids.horizon(15), {}, np.ones(96), np.ones(96), np.ones(96))
    orders = energy_activations(bids, recorded, HOUR + minutes * MINUTE)
    assert [(o.start, o.energy_kwh) for o in orders] == [(HOUR + 15 * q * MINUTE, 1) for q in range(known)]


@pytest.mark.parametrize(
    ("up_least", "down_least", "awarded"),
    [
        (None, None, [("up", 6, 0.003), ("down", 2, 0.001)]),
        (0.003, 0.00101, [("up", 6, 0.003)]),
        (0.00301, 0.0005, [("down", 2, 0.001)]),
    ],
)
def test_capacity_is_awarded_where_its_own_price_reaches_the_least_asked_and_is_paid_that_price(
    up_least, down_least, awarded
):
    asked = {"up_min_price_eur_per_kwh": up_least, "down_min_price_eur_per_kwh": down_least}
    offers = [{"start": HOUR, "up_kw": 6, "down_kw": 2} | asked]
    offered = ReserveBook(**book_fields(product="reserve", offers=offers))
    prices = {"up": np.tile([0.002, 0.004], 48), "down": np.full(96, 0.001)}
    recorded = RecordedPrices(offered.horizon(15), prices, *np.zeros((3, 96)))
    awards = reserve_awards(offered, 1, recorded, HOUR)
    assert [(award.direction, award.power_kw, award.price_eur_per_kwh) for award in awards] == awarded
