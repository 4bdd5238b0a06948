"""A day is planned again while its offer stands. A DSO gets the revocation before the new offer."""

from datetime import timedelta

import pytest
import time_machine

from flexops.market.transport import Unreachable
from flexops.pipeline.day_ahead.plan_day import plan_day
from flexops.pipeline.day_ahead.send import send
from flexops.report.status import day_status
from flexops.report.stored import StoredDay
from tests.jobs import by_the_clock
from tests.market.uftp.dso import uftp
from tests.sites import hourly, window

pytestmark = pytest.mark.slow
with_a_short_timeout = pytest.mark.parametrize("market", [{"timeout_seconds": 4}], ids=["4s"])


@pytest.fixture
def market():
    return {}


@pytest.fixture
def first_offer(day, dso, market):
    """The forecast has changed since it was made, and the site file has not."""

    def forecast(evening_price):
        series = {"price": hourly(0.2, h18=evening_price)}
        tariff, windows = {"buy": "price", "sell": 0.05}, [window(18, 19, "up")]
        day.site(market=market, tariff=tariff, series=series, flexibility={"windows": windows})

    forecast(0.2)
    plan_day(day.run())
    forecast(0.25)
    return day.options()


def status_of(run):
    return day_status(StoredDay(run.store, run.site, run.day), run.clock.now())


def standing(day, dso):
    revoked = {one.flex_offer_message_id for one in dso.all(uftp.FlexOfferRevocation)}
    offers = enumerate(dso.all(uftp.FlexOffer))
    return [day.options(i) for i, offer in offers if offer.message_id in dso.accepted - revoked]


def test_the_old_offer_is_made_again_if_the_new_one_is_rejected(day, dso, first_offer):
    dso.verdict = lambda _: None if day.options() == first_offer else "Too dear"
    plan_day(run := day.run(), until="offer")
    assert send(run, "curves").summary == (
        "curves: revision 2 rejected. up-18 was rejected: Too dear. Its earlier offer was revoked. "
        "The earlier offers were then made again."
    )
    assert len(dso.all(uftp.FlexOffer)) == 3
    assert standing(day, dso) == [first_offer]
    assert day.run().rows("receipts")["status"].to_list() == ["accepted", "rejected", "accepted"]
    assert "held_back" in day.run().rows("flags")["kind"]


def test_no_offer_is_revoked_in_the_last_seconds(day, dso, first_offer):
    plan_day(run := day.run(), until="offer")
    with time_machine.travel(now := run.site.gate(day.day) - timedelta(seconds=10), tick=False):
        assert send(by_the_clock(run, now), "curves").status == "not sent: the earlier book stands"
    assert standing(day, dso) == [first_offer]


def test_a_day_whose_old_offer_is_rejected_too_is_not_shown_as_sent(day, dso, first_offer):
    dso.verdict = lambda _: "Too dear"
    plan_day(run := day.run())
    assert standing(day, dso) == []
    status = status_of(run)
    assert (status.offer, status.severity) == ("rejected", "error")
    assert "No offer stands any more." in " ".join(item.message for item in status.attention)

    late = by_the_clock(run, run.site.gate(day.day) + timedelta(minutes=1))
    assert send(late, "curves").status == "not sent: gate closed"
    status = status_of(late)
    assert (status.offer, status.severity) == ("missed the gate", "error")


def test_offers_that_were_made_again_are_not_said_to_stand_once_they_are_lost(day, dso, first_offer):
    dso.verdict = lambda _: None if day.options() == first_offer else "Too dear"
    plan_day(run := day.run())
    dso.verdict = lambda _: "Too dear"
    send(run, "curves")
    assert standing(day, dso) == []
    assert {"held_back", "curves_withdrawn"} & set(run.rows("flags")["kind"]) == {"curves_withdrawn"}


@with_a_short_timeout
@pytest.mark.lengthy
def test_a_rejection_that_is_read_after_the_gate_shows_that_the_old_offer_is_gone(day, dso, first_offer):
    dso.verdict = lambda _: "silence"
    plan_day(run := day.run(), until="offer")
    with pytest.raises(Unreachable):
        send(run, "curves")
    dso.respond(dso.all(uftp.FlexOffer)[-1], "Too dear")
    late = by_the_clock(run, run.site.gate(day.day) + timedelta(minutes=1))
    send(late, "curves")
    assert standing(day, dso) == []
    assert status_of(late).offer == "missed the gate"


@with_a_short_timeout
@pytest.mark.lengthy
def test_an_old_offer_whose_acceptance_is_read_after_the_gate_stands(day, dso, first_offer):
    dso.verdict = lambda _: "silence" if day.options() == first_offer else "Too dear"
    plan_day(run := day.run(), until="offer")
    with pytest.raises(Unreachable):
        send(run, "curves")
    dso.respond(dso.all(uftp.FlexOffer)[-1])
    late = by_the_clock(run, run.site.gate(day.day) + timedelta(minutes=1))
    send(late, "curves")
    assert status_of(late).offer == "sent"
