"""A day is planned again while its curves and its reserve stand."""

from datetime import timedelta

import pytest

from flexops.core.time import Clock
from flexops.market.json_api import JsonClient
from flexops.market.outbox import SendStatus
from flexops.market.transport import Rejected, Unreachable
from flexops.pipeline import trade
from flexops.pipeline.day_ahead import plans, reserve
from flexops.pipeline.day_ahead.send import send
from flexops.planning.budget import Budget
from flexops.report.status import day_status
from flexops.report.stored import StoredDay
from tests.faults.day import SITE, TOPS, anew, tops
from tests.faults.worker import play
from tests.runs import reopened
from tests.sites import battery, home, write_site

pytestmark = pytest.mark.slow


@pytest.fixture
def rerun(run, sandbox, monkeypatch):
    """It has new curves, from a battery that starts fuller."""
    play(run, "submit")
    monkeypatch.setattr(plans, "expected_start", lambda _: {("home", "battery"): {"stored_kwh": 30.0}})
    play(again := anew(run), "ingest", "offer")
    return again


def history(sandbox):
    """After the first two books: each one's product, and whether it offers anything."""
    held = sorted(sandbox.buyer.held(), key=lambda one: one.receipt.received_at)
    return [(one.book.product, bool(one.book.offers)) for one in held[2:]]


def test_the_old_reserve_is_withdrawn_before_the_new_curves_leave_and_only_once_the_new_one_is_ready(
    rerun, sandbox
):
    assert "leaves with its reserve" in send(rerun, "curves").summary
    assert history(sandbox) == []
    play(rerun, "reserve")
    assert history(sandbox) == [("reserve", False), ("curves", True), ("reserve", True)]
    curves, capacity = (sandbox.buyer.held(product=product)[-1].book for product in ("curves", "reserve"))
    assert (
        curves.baseline_kw == capacity.baseline_kw != sandbox.buyer.held(product="curves")[0].book.baseline_kw
    )


def test_a_swap_that_breaks_off_leaves_no_reserve_beside_other_curves_and_a_retry_ends_it(
    rerun, sandbox, monkeypatch
):
    play(rerun, "submit", "reserve")
    real = trade.submit

    def until_the_new_reserve(run, book, gate):
        if book.product == "reserve" and book.offers:
            raise Unreachable("down")
        return real(run, book, gate)

    with monkeypatch.context() as outage, pytest.raises(Unreachable):
        outage.setattr("flexops.pipeline.day_ahead.send.submit", until_the_new_reserve)
        send(rerun, "reserve")
    assert history(sandbox) == [("reserve", False), ("curves", True)]
    status = day_status(StoredDay(rerun.store, rerun.site, rerun.day), rerun.at)
    assert (status.offer, status.receipts[1]) == (
        "partly sent",
        "Reserve: withdrawn, and no new offer stands.",
    )
    assert "The reserve was withdrawn" in status.attention[0].message
    send(rerun, "reserve")
    assert day_status(StoredDay(rerun.store, rerun.site, rerun.day), rerun.at).offer == "sent"
    assert history(sandbox)[2:] == [("reserve", True)]
    assert "reserve_withdrawn" not in rerun.rows("flags")["kind"]


def test_rejected_curves_bring_the_old_reserve_back(rerun, sandbox, monkeypatch):
    play(rerun, "submit", "reserve")
    real = JsonClient.send

    def no_curves(self, revision, *rest):
        if revision.book.product == "curves":
            raise Rejected("no")
        return real(self, revision, *rest)

    monkeypatch.setattr(JsonClient, "send", no_curves)
    assert send(rerun, "reserve").status == "rejected"
    first, withdrawal, last = (held.book for held in sandbox.buyer.held(product="reserve"))
    assert last == first != withdrawal
    assert {"held_back", "reserve_withdrawn"} & set(rerun.rows("flags")["kind"]) == {"held_back"}


def test_a_rejected_reserve_brings_back_the_old_curves_and_then_the_old_reserve(rerun, sandbox, monkeypatch):
    play(rerun, "submit", "reserve")
    real, first = JsonClient.send, [held.book for held in sandbox.buyer.held()]

    def no_new_reserve(self, revision, *rest):
        if revision.book.product == "reserve" and revision.book.offers and revision.book not in first:
            raise Rejected("no")
        return real(self, revision, *rest)

    monkeypatch.setattr(JsonClient, "send", no_new_reserve)
    assert send(rerun, "reserve").status == "rejected"
    assert history(sandbox) == [("reserve", False), ("curves", True), ("curves", True), ("reserve", True)]
    assert [sandbox.buyer.held(product=name)[-1].book for name in ("curves", "reserve")] == first
    assert {"held_back", "reserve_withdrawn"} & set(rerun.rows("flags")["kind"]) == {"held_back"}


def test_the_old_reserve_stays_away_while_the_bsp_may_hold_the_new_curves(rerun, sandbox, monkeypatch):
    """They arrive and their receipt is lost. The token then expires, for all but the reserve."""
    play(rerun, "submit", "reserve")
    real = JsonClient.send

    def expired(*_):
        raise Rejected("401")

    def without_receipt(self, revision, *rest):
        if revision.book.product == "reserve":
            return real(self, revision, *rest)
        if ("curves", True) in history(sandbox):
            expired()
        real(self, revision, *rest)
        monkeypatch.setattr(JsonClient, "held", expired)
        raise Unreachable("no reply")

    monkeypatch.setattr(JsonClient, "send", without_receipt)
    assert send(rerun, "reserve").status == "rejected"
    assert history(sandbox) == [("reserve", False), ("curves", True)]


def test_a_rerun_after_the_gate_says_so_and_withdraws_nothing(rerun, sandbox):
    late = reopened(rerun, shift_seconds=Clock.starting_at(rerun.site.gate(rerun.day)).shift_seconds)
    sent = late.store.read("baseline", *late.place)
    assert send(late, "curves").status is SendStatus.GATE_CLOSED
    assert late.store.read("baseline", *late.place).equals(sent)
    assert history(sandbox) == []


@pytest.mark.parametrize("fault", ["no time for the reserve", "a window failed", "five seconds left"])
def test_a_rerun_that_is_cut_short_replaces_nothing(rerun, sandbox, monkeypatch, fault):
    if fault == "a window failed":
        plans.baseline(rerun), plans.curve(rerun, "up-6"), plans.curve(rerun, "up-18")
        plans.offer(rerun)
    elif fault == "no time for the reserve":
        monkeypatch.setattr(reserve, "budget", lambda _: Budget(0))
    play(rerun, "submit", "reserve")
    if fault == "five seconds left":
        monkeypatch.setattr(Clock, "now", lambda _: rerun.site.gate(rerun.day) - timedelta(seconds=5))
    assert send(rerun, "reserve").status == "not sent: the earlier book stands"
    assert history(sandbox) == []
    assert "held_back" in rerun.rows("flags")["kind"]


def test_books_for_a_battery_that_has_since_shrunk_go_at_once_whatever_becomes_of_the_reserve(
    run, sandbox, line, tmp_path
):
    play(run, "submit")
    member = home(battery(capacity_kwh=40, power_kw=2, wear_eur_per_kwh=0.01), load_kw=6)
    site = write_site(tmp_path / "site", SITE | {"members": [member], "market": {"url": line.url}})
    play(anew(reopened(run, site_path=str(site))), "ingest", "submit")
    assert history(sandbox) == [("reserve", False), ("curves", True)]
    assert tops(sandbox.buyer.held(product="curves")[-1].book) == dict.fromkeys(TOPS, 2)
