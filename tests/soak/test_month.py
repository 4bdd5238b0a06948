"""Thirty live days of three sites, across a clock change, while sources, the BSP and workers fail."""

import os
from collections import Counter
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

from flexops.deploy.launcher import sandbox_for
from flexops.ledger.day import BIDS
from flexops.ledger.ledger import Ledger
from flexops.pipeline.workers import workers
from flexops.products.curves import curve_book
from flexops.products.energy_bids import energy_books
from flexops.products.reserve import reserve_book
from flexops.store.parquet import Store
from tests.soak.scheduler import play
from tests.soak.sites import FIRST, SITES, write

DAYS = [FIRST + timedelta(i) for i in range(int(os.environ.get("SOAK_DAYS", 30)))]
SEED = int(os.environ.get("SOAK_SEED", 1))
MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)


@pytest.fixture(scope="module")
def month(tmp_path_factory):
    root = tmp_path_factory.mktemp("soak")
    for name in SITES:
        write(root / "known" / name, name)
    with sandbox_for(root / "known") as bsp, pytest.MonkeyPatch.context() as patch:
        patch.setenv("FLEXOPS_BSP_TOKEN", bsp.token)
        with workers(len(SITES)) as pool:
            playing = [pool.submit(play, root, name, DAYS, bsp.url, bsp.token, SEED) for name in SITES]
            played = {name: one.result() for name, one in zip(SITES, playing, strict=True)}
        counts = sum((own for _, _, own, _ in played.values()), Counter())
        counts.update(
            f"outages: {kind}" for _, spans, *_ in played.values() for kind in spans for _ in spans[kind]
        )
        yield Store(root / "out"), bsp.buyer, played, counts
    print("", *(f"{number:7,.0f}  {what}" for what, number in sorted(counts.items())), sep="\n")


@pytest.fixture(params=SITES)
def one(request, month):
    store, buyer, played, counts = month
    return store, buyer, *played[request.param][:2], counts


def was_reachable(outages, start, gate):
    """For a whole minute between the two, which outlasts any pause between attempts."""
    minutes = (start + i * MINUTE for i in range((gate - start) // MINUTE))
    return any(all(end <= at or at + MINUTE <= begin for begin, end in outages["bsp down"]) for at in minutes)


def test_a_task_fails_for_good_only_if_the_bsp_is_down_until_the_gate(month):
    for name, (*_, failures) in month[2].items():
        month[3].update(f"{failure['task']} failed for good" for failure in failures)
        assert [one for one in failures if not one.get("is_unreachable")] == [], name


def test_no_day_ahead_gate_that_could_be_met_is_missed(one):
    store, buyer, site, outages, counts = one
    for day in DAYS:
        baseline = store.read("baseline", site.name, day)
        books = [curve_book(site, day, baseline, store.read("offers", site.name, day))]
        if site.reserve:
            books.append(reserve_book(site, day, baseline, store.read("reserve_offers", site.name, day)))
        for book in (book for book in books if not book.is_empty):
            held = [one.book for one in buyer.held(site.name, day, book.product)]
            counts["day-ahead gates met" if held else "day-ahead gates with the BSP down throughout"] += 1
            assert held == [book] or not (
                held or was_reachable(outages, site.planning_time(day), site.gate(day))
            ), day


def test_no_bid_gate_that_could_be_met_is_missed(one):
    store, buyer, site, outages, counts = one
    for day in DAYS:
        planned_at = set(store.read("states", site.name, day)["at"])
        assert {start for start in site.quarters(day).starts if not start.minute} <= planned_at, day
        # The public tables have what the buyer holds, so they could not show a period that was missed.
        tables = map(Ledger(store, site.name, site.timezone).day(day).planned_bids, BIDS)
        held = {one.book.hour: one.book.bid_periods for one in buyer.held(site.name, day, "energy")}
        for book in energy_books(site, day, *tables):
            for period in book.bid_periods:
                stands = any(one.start == period.start for one in held.get(book.hour, ()))
                counts["bid gates met" if stands else "bid gates with the BSP down throughout"] += 1
                assert stands or not was_reachable(outages, book.hour - HOUR, site.bid_gate(period.start)), (
                    period
                )


def test_no_offer_is_lost_or_doubled(one):
    store, buyer, site, _, counts = one
    for day in DAYS:
        held, receipts = buyer.held(site.name, day), store.rows("receipts", site.name, day)
        counts["books accepted"] += len(held)
        assert sorted(receipts["receipt_id"].drop_nulls()) == sorted(
            one.receipt.receipt_id for one in held
        ), day
        assert "unknown" not in receipts["status"], day
        assert len({one.book for one in held}) == len(held), day


def test_every_day_has_final_bills_for_all_that_the_bsp_ordered(one):
    store, buyer, site, _, counts = one
    for day in DAYS:
        (result,), bills = (
            store.read("results", site.name, day).to_dicts(),
            store.read("bills", site.name, day),
        )
        orders = buyer.orders(site.name, day, datetime.now(UTC))
        assert (result["basis"], result["provisional"]) == ("live", False), day
        assert set(bills["member"]) == {member.id for member in site.members}, day
        assert result["called_kwh"] == pytest.approx(
            sum(o.energy_kwh for o in orders.activations), abs=1e-4
        ), day
        awarded_kwh = sum(order.energy_kwh for order in orders.awards if order.product == "reserve")
        assert result["awarded_kwh"] == pytest.approx(awarded_kwh, abs=1e-4), day
        assert store.read("readings", site.name, day).select(pl.n_unique("start")).item() == len(
            site.quarters(day)
        )
        counts["days billed"] += 1
        counts["days settled again"] += store.has("bill_changes", site.name, day)
        counts.update({"kWh activated": result["called_kwh"], "kWh delivered": result["delivered_kwh"]})
