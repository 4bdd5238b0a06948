"""Two sites' capacity as one table to enter by hand, and the awards that a person saves beside it."""

from datetime import timedelta

import pytest

from flexops.core.errors import InputError
from flexops.market.nordic.capacity import Capacity
from flexops.market.nordic.exchange import Exchange
from flexops.products.books import ReserveBook
from tests.sites import DAY, at


def book(site, up_kw, price=0.002, hour=10):
    offer = {"start": at(hour), "up_kw": up_kw, "down_kw": 400, "up_min_price_eur_per_kwh": price}
    return ReserveBook(
        site=site, offers=[offer], day=DAY, timezone="UTC", step_minutes=60, baseline_kw=[0] * 24
    )


@pytest.fixture
def capacity(tmp_path):
    made = Capacity(Exchange(tmp_path), "R1", DAY)
    for site, up_kw, price in (("a", 1500, 0.002), ("b", 1000, 0.004)):
        made.offer(book(site, up_kw, price))
    return made


def award(capacity, text, name=None):
    (capacity.exchange.folder / "awards" / (name or capacity.offer_file.name)).write_text(text)


def test_the_offer_is_the_groups_whole_megawatts_at_the_dearest_least_price(capacity):
    assert capacity.offer_file.read_text().splitlines()[1:] == [
        "up-20240515T1000Z,2024-05-15 12:00 CEST,up,2,4.00,,"
    ]


def test_an_hour_that_could_not_be_bid_as_energy_is_not_offered(tmp_path):
    capacity = Capacity(Exchange(tmp_path), "R1", DAY, least_mw=5)
    capacity.offer(book("a", 4999))
    assert capacity.offer_file.read_text().splitlines()[1:] == []
    capacity.offer(book("b", 1))
    assert ",up,5," in capacity.offer_file.read_text()


@pytest.mark.parametrize("saved", [str, lambda text: "\ufeff" + text.replace(",", ";").replace(".", ",")])
def test_an_award_is_shared_as_the_sites_offered(capacity, saved):
    award(capacity, saved(capacity.offer_file.read_text().replace(",,", ",2,12.5")))
    (ours,), (theirs,) = capacity.awards().values()
    assert (ours.start, ours.end - ours.start, ours.direction) == (at(10), timedelta(hours=1), "up")
    assert (ours.power_kw, theirs.power_kw, ours.price_eur_per_kwh) == (1200, 800, 0.0125)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("up-20240515T1000Z,2000,5", r"row 2, column B \(awarded_mw\): it is 2000, but 2 MW were offered"),
        ("up-20240515T1000Z,1,", "the award has no price_eur_per_mw"),
        ("up-20240515T1000Z,,5", "no row has an awarded_mw. Check the headings"),
        ("up-20240515T1000Z,one,5", "'one' is not a number"),
        ("up-20240515T1000Z,1,1e300", "is not a number of at most 15000"),
        ("down-20240515T1000Z,1,5", "is no row of"),
        ("up-20240515T1000Z,1,5\nup-20240515T1000Z,1,5", "row 3.* stands twice"),
    ],
)
def test_a_mistake_in_the_awards_is_named(capacity, rows, cause):
    award(capacity, f"id,awarded_mw,price_eur_per_mw\n{rows}\n")
    with pytest.raises(InputError, match=cause):
        capacity.awards()


def test_a_file_under_another_name_is_not_passed_over_in_silence(capacity):
    award(capacity, "id\n", "awards.csv")
    assert [file.name for file in capacity.stray_files()] == ["awards.csv"]


def test_an_award_for_the_table_that_was_entered_counts_after_a_rerun_has_shrunk_it(capacity):
    entered = capacity.offer_file.read_text()
    capacity.offer(book("a", 1400))
    assert not capacity.was_changed
    capacity.offer(book("a", 100))
    assert capacity.was_changed
    award(capacity, entered.replace(",,", ",2,10"))
    assert sum(one.power_kw for (one,) in capacity.awards().values()) == pytest.approx(2000)


def test_an_hour_of_another_cet_day_is_not_offered(capacity):
    capacity.offer(book("c", 5000, hour=22))
    assert "T2200Z" not in capacity.offer_file.read_text()


def test_finlands_first_hour_is_offered_with_the_day_before_at_the_lesser_of_its_first_and_last(tmp_path):
    """Helsinki's day runs from 21:00 to 21:00 UTC, and the market's from 22:00 to 22:00."""
    offers = [
        {"start": at(-3), "up_kw": 3000, "down_kw": 1000, "up_min_price_eur_per_kwh": 0.007},
        {"start": at(20), "up_kw": 2000, "down_kw": 0},
    ]
    (capacity := Capacity(Exchange(tmp_path), "R1", DAY)).offer(
        ReserveBook(
            site="a",
            offers=offers,
            day=DAY,
            timezone="Europe/Helsinki",
            step_minutes=60,
            baseline_kw=[0] * 24,
        )
    )
    assert capacity.offer_file.read_text().splitlines()[1:] == [
        "up-20240515T2000Z,2024-05-15 22:00 CEST,up,2,0.00,,",
        "up-20240515T2100Z,2024-05-15 23:00 CEST,up,2,7.00,,",
    ]


def test_awards_are_awaited_only_by_a_group_that_has_lately_saved_some(capacity):
    award(capacity, "id\n", "2024-05-07-R1.csv")
    assert not capacity.is_awaited
    award(capacity, "id\n", "2024-05-14-R1.csv")
    assert capacity.is_awaited
    award(capacity, capacity.offer_file.read_text())
    assert not capacity.is_awaited and capacity.awards() == {}
