import json

import pytest

from flexops.products.books import EnergyBook, ReserveBook
from flexops.products.energy_bids import ladder
from tests.market.bsp import DAY, book_fields

HOUR = f"{DAY}T18:00:00Z"


def pairs(bids):
    return [(bid.price_eur_per_kwh, bid.power_kw) for bid in bids]


def test_rounding_never_lets_a_bid_be_called_more_cheaply_or_for_more():
    assert pairs(ladder("up", [(-0.012349, 1.0009), (0.100001, 2)])) == [(-0.01234, 1), (0.10001, 2)]
    assert pairs(ladder("down", [(0.100009, 1), (-0.012341, 2.3)])) == [(0.1, 1), (-0.01235, 2.3)]


def test_a_step_that_undercuts_a_smaller_one_joins_it_at_the_dearer_price():
    steps = [(0.3, 5), (0.1, 3), (0.2, 2), (0.25, 3), (0.01, 0)]
    assert pairs(ladder("up", steps)) == [(0.2, 3), (0.3, 5)]
    assert pairs(ladder("down", [(0.1, 1), (0.2, 2)])) == [(0.1, 2)]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"up": [(0.2, 1), (0.2, 2)]}, "up step 2 must have a higher price"),
        ({"down": [(0.1, 1), (0.2, 2)]}, "down step 2 must have a lower price"),
        ({"up": [(0.1, 2), (0.2, 2)]}, "more power"),
        ({"hour": f"{DAY}T18:15:00Z"}, "start of an hour"),
        ({"hour": f"{DAY}T23:00:00Z"}, "start of an hour"),
    ],
)
def test_an_energy_book_is_two_ladders_for_an_hour_of_its_day(change, reason):
    fields = {"site": "homes", "day": DAY, "timezone": "Europe/Lisbon", "hour": HOUR} | change
    for side in ("up", "down"):
        fields[side] = [{"price_eur_per_kwh": price, "power_kw": kw} for price, kw in change.get(side, [])]
    with pytest.raises(ValueError, match=reason):
        EnergyBook(**fields)


@pytest.mark.parametrize(
    ("starts", "reason"), [([HOUR, HOUR], "twice"), ([f"{DAY}T23:00:00Z"], "an hour of")]
)
def test_reserve_is_offered_once_for_an_hour_of_its_day(starts, reason):
    offers = [{"start": start, "up_kw": 1, "down_kw": 0} for start in starts]
    with pytest.raises(ValueError, match=reason):
        ReserveBook(**book_fields(product="reserve", offers=offers))


def period(first, last, **more):
    return {"start": f"{DAY}T18:{first:02}:00Z", "end": f"{DAY}T{18 + last // 60}:{last % 60:02}:00Z"} | more


def energy(**fields):
    return EnergyBook(site="homes", day=DAY, timezone="UTC", hour=HOUR, **fields)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"periods": [period(0, 30)]}, "15 or 60 minutes"),
        ({"periods": [period(5, 20)]}, "period 1 must start on a quarter-hour"),
        ({"periods": [period(15, 75)]}, "lie in the hour"),
        ({"periods": [period(0, 60), period(45, 60)]}, "period 2 must"),
        ({"periods": [period(15, 30), period(0, 15)]}, "period 2 must"),
        ({"periods": [period(0, 15)], "up": ladder("up", [(0.1, 1)])}, "give up and down in them"),
        ({"periods": [period(0, 15, up=ladder("up", [(0.1, 1)]) * 2)]}, "up step 2"),
    ],
)
def test_bid_periods_are_quarter_hours_or_the_hour_and_do_not_overlap(fields, reason):
    with pytest.raises(ValueError, match=reason):
        energy(**fields)


def test_a_book_of_baselines_alone_is_not_empty():
    assert not energy(periods=[period(0, 15, baseline_kw=0)]).is_empty
    assert energy(periods=[period(0, 15)]).is_empty


def test_books_that_use_no_newer_field_keep_their_json_and_so_their_keys():
    hourly = json.loads(energy(up=ladder("up", [(0.1, 1)])).model_dump_json())
    assert list(hourly) == ["product", "site", "day", "timezone", "hour", "up", "down"]
    offer = {"start": HOUR, "up_kw": 1, "down_kw": 0}
    capacity = ReserveBook(**book_fields(product="reserve", offers=[offer]))
    assert capacity.model_dump(mode="json")["offers"] == [offer]
