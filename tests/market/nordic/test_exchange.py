"""Sites in a group, and an operator played by reading and writing the folder."""

import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import partial
from threading import Event, Lock, Thread
from uuid import uuid4
from xml.etree import ElementTree

import polars as pl
import pytest
import time_machine

from flexops.core.basis import Mode
from flexops.core.errors import InputError
from flexops.core.orders import PeriodBids
from flexops.core.retrying import wait_until
from flexops.deploy.inbox import listening
from flexops.ledger.entry import Kind
from flexops.market.nordic.activations import answer_operator
from flexops.market.nordic.capacity import Capacity
from flexops.market.nordic.documents import (
    BidRefusal,
    acknowledgement,
    read_acknowledgement,
    read_activation,
    read_allocation,
    read_header,
    response,
)
from flexops.market.nordic.exchange import Exchange
from flexops.market.nordic.group import GroupHour, lots_of
from flexops.market.outbox import SendStatus
from flexops.market.transport import Unreachable
from flexops.net.xml import InvalidDocument, parse
from flexops.pipeline import trade
from flexops.pipeline.hourly import steps
from flexops.pipeline.wording import describe
from flexops.products.books import EnergyBook, ReserveBook
from flexops.products.energy_bids import bid_period, energy_book, ladder, period_rows
from flexops.products.reserve import reserve_book
from flexops.site.markets import LeastBidSizes
from tests.jobs import by_the_clock
from tests.market.nordic.tso import (
    ACK,
    ALLOCATION,
    ENERGINET,
    FINGRID,
    ORDER,
    PARTY,
    STATNETT,
    breaks_national_rule,
)
from tests.market.schemas import require_valid
from tests.runs import runs
from tests.sites import DAY, SHARED, battery, fields, home, window, write_site

HOUR, MINUTE = datetime(2024, 5, 15, 12, tzinfo=UTC), timedelta(minutes=1)
PRICES = ("capacity_price", "reference_price", "up_price", "down_price", "direction", "shortfall_price")
SCHEMAS = {
    "ReserveBid": "451-7-reservebiddocument_v7_4",
    "Acknowledgement": "451-1-acknowledgement_v8_1",
    "Activation": "451-7-activationdocument_v6_2",
}


def send_bids(run, **sides):
    site = run.site
    book = energy_book(site.name, site.timezone, DAY, HOUR, [bid_period(site, PeriodBids(HOUR, None, sides))])
    return trade.submit(run, book, site.bid_gate(HOUR))


class Market:
    def __init__(self, root):
        self.root, self.exchange = root, Exchange(root)
        self.code, self.bids, self.documents, self.answers = "A01", {}, [], []
        self.reserve = dict.fromkeys(PRICES, 0) | {"period_minutes": 60, "baseline": "gate"}
        self.now, self.turn, self.called = HOUR - 60 * MINUTE, Lock(), []

    def run(self, name, at=None, **more):
        folder = self.root / "sites" / name
        if not folder.exists():
            market = {"type": "nordic", "folder": "../..", "party": PARTY, "resource": "R<1>"} | more
            member = home(battery(capacity_kwh=4000, power_kw=900), contracted_kw=2000)
            site = fields(member, name=name, timezone="Europe/Helsinki", reserve=self.reserve)
            write_site(folder, site | {"market": market})
        self.now += timedelta(seconds=2)
        at = at or self.now
        return by_the_clock(runs(folder, self.root / "tables", Mode.LIVE).at(DAY, at), at)

    def bid(self, name, **sides):
        return send_bids(self.run(name), **sides)

    def play(self):
        """Take what was sent, and acknowledge bids with `code`."""
        with self.turn:
            for file in sorted((self.root / "out").iterdir()):
                root = ElementTree.fromstring(content := file.read_bytes())
                file.unlink()
                (self.documents if "ReserveBid" in root.tag else self.answers).append(content)
                code = (
                    "A02"
                    if self.code and "ReserveBid" in root.tag and breaks_national_rule(root)
                    else self.code
                )
                for bid in root.iterfind("{*}Bid_TimeSeries") if code == "A01" else ():
                    paths = ("start", "flowDirection.direction", "quantity.quantity", "energy_Price.amount")
                    self.bids[bid.findtext("{*}mRID")] = tuple(bid.findtext(f".//{{*}}{p}") for p in paths)
                if code and "ReserveBid" in root.tag:
                    self.put(ACK.format(uuid4(), self.now.isoformat(), root.findtext("{*}mRID"), code))

    def put(self, text):
        (file := self.root / "in" / f"{uuid4()}.xml").write_text(text)
        return file

    def standing(self):
        """(direction, MW, price) in each of the four quarter-hours, which must be alike."""
        quarters = [
            sorted(
                bid[1:] for bid in self.bids.values() if bid[0] == f"2024-05-15T12:{m:02}Z" and bid[2] != "0"
            )
            for m in (0, 15, 30, 45)
        ]
        assert quarters == quarters[:1] * 4
        return quarters[0]

    def order(self, **change):
        bid = next(name for name, bid in self.bids.items() if bid[:2] == ("2024-05-15T12:15Z", "A01"))
        usual = {"id": uuid4(), "kind": "A39", "order": "o1", "revision": 1, "bid": bid, "mw": 1}
        self.put(ORDER.format(**usual | change))

    def activate(self, minutes=8, **change):
        """The status in our response, and its reason."""
        self.order(**change)
        markets = [self.run("a").site.market]
        answer_operator(self.exchange, markets, lambda: HOUR + minutes * MINUTE, self.called.append)
        self.play()
        responses = [parse(content) for content in self.answers if b"<type>A41" in content]
        status, reason = (
            responses[-1].findtext(f"TimeSeries/{at}") for at in ("marketObjectStatus.status", "Reason/code")
        )
        return f"{status} {reason}" if reason else status

    def report(self, mw, bid=None):
        bid = bid or next(name for name, bid in self.bids.items() if bid[0] == "2024-05-15T12:15Z")
        self.put(ALLOCATION.format(id=uuid4(), kind="A38", bid=bid, mw=mw, price=80))
        answer_operator(self.exchange, [self.run("a").site.market], lambda: HOUR + 60 * MINUTE, print)

    def called_kw(self, name, minutes=0):
        run = self.run(name, HOUR + minutes * MINUTE)
        self.flags, self.lacking, *_ = trade.fetch_orders(run, DAY).caveats
        return [order.power_kw for order in run.record().orders.activations]


@pytest.fixture
def market(tmp_path):
    made, stop = Market(tmp_path), Event()

    def operate():
        while not stop.wait(0.01):
            made.play()

    (thread := Thread(target=operate)).start()
    yield made
    stop.set()
    thread.join()


def book(site, **sides):
    ladders = {side: ladder(side, steps) for side, steps in sides.items()}
    return EnergyBook(site=site, day=DAY, timezone="UTC", hour=HOUR, **ladders)


def test_a_megawatt_costs_its_dearest_watt_and_the_rest_is_not_bid():
    a = book("a", up=[(0.05, 700), (0.09, 2500)], down=[(0.02, 999.999), (-0.01, 1000)])
    b = book("b", up=[(0.06, 499.999), (10.01, 5000)], down=[(0.03, 999.999)])
    lots = lots_of([a, b], [HOUR], LeastBidSizes(1, 1))
    assert [(lot.direction, lot.mw, lot.price_eur_per_mwh, lot.watts) for lot in lots] == [
        ("up", 1, 60, {"a": 700_000, "b": 300_000}),
        ("up", 1, 90, {"b": 199_999, "a": 800_001}),
        ("down", 1, 20, {"b": 999_999, "a": 1}),
    ]


def test_a_site_too_small_is_reported_until_its_group_takes_it_along(market):
    alone = market.bid("a", up=[(0.05, 600)])
    assert alone.status is SendStatus.BELOW_MINIMUM and not market.documents
    assert list(market.run("a").store.read("flags", "a", DAY)["kind"]) == ["below_minimum"]
    joined = market.bid("b", up=[(0.07, 700)])
    assert joined.status is SendStatus.ACCEPTED and "400 of 700 kW up is bid" in joined.summary
    assert "flexops inbox" in joined.summary
    assert market.standing() == [("A01", "1", "70.00")]
    assert market.activate(mw=0.5) == "A07" and market.called == ["a", "b"]
    assert (market.called_kw("a"), market.called_kw("b")) == ([300], [200])
    assert list(market.run("a").store.read("receipts", "a", DAY)["status"]) == ["accepted"]


@pytest.mark.parametrize(
    ("settings", "total_mw", "bids"),
    [
        ({}, (4, 12, 18), [("12", "60.00"), ("6", "90.00")]),
        ({}, (4, 12, 16), [("16", "90.00")]),
        ({}, (1, 2, 5), [("5", "90.00")]),
        ({"min_bid_mw": 10}, (10, 20, 29), [("10", "50.00"), ("19", "90.00")]),
    ],
)
def test_statnett_gets_bids_from_ten_megawatts_and_at_most_one_from_five(market, settings, total_mw, bids):
    market.run("a", operator=STATNETT, **settings)
    sent = market.bid(
        "a", up=[(price, 1000 * mw) for price, mw in zip((0.05, 0.06, 0.09), total_mw, strict=True)]
    )
    assert sent.status is SendStatus.ACCEPTED and market.standing() == [("A01", *bid) for bid in bids]


def test_a_group_below_the_least_bid_waits_for_a_site_that_completes_it(market):
    for name in "ab":
        market.run(name, operator=STATNETT)
    alone = market.bid("a", down=[(0.02, 4900)])
    assert alone.status is SendStatus.BELOW_MINIMUM and "from 5 MW" in alone.summary
    assert market.bid("b", down=[(0.01, 600)]).status is SendStatus.ACCEPTED
    assert market.standing() == [("A02", "5", "10.00")]


@pytest.mark.parametrize(("settings", "written"), [({}, "B20"), ({"psr_type": "B16"}, "B16")])
def test_energinet_gets_a_production_type_in_every_bid(market, settings, written):
    market.run("a", operator=ENERGINET, resource_scheme="A01", **settings)
    assert market.bid("a", up=[(0.05, 1000)]).status is SendStatus.ACCEPTED
    assert [node.text for node in parse(market.documents[0]).iter("mktPSRType.psrType")] == [written] * 4
    require_valid(f"nordic-mfrr/xsd/iec62325-{SCHEMAS['ReserveBid']}.xsd", market.documents[0])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"psr_type": "solar"}, "must be a production type, such as B16"),
        ({"psr_type": "B20", "version": "7.2"}, "has no place in version 7.2"),
        ({"min_last_bid_mw": 5}, "is 5, above min_bid_mw of 1"),
    ],
)
def test_a_bid_setting_that_cannot_hold_is_refused(market, settings, cause):
    with pytest.raises(ValueError, match=cause):
        market.run("a", **settings)


def test_a_small_site_that_withdraws_is_not_taken_along(market):
    market.bid("a", up=[(0.05, 600)])
    assert market.bid("a").status is SendStatus.KEPT
    assert market.bid("b", up=[(0.07, 700)]).status is SendStatus.BELOW_MINIMUM


def test_bids_are_updated_and_cancelled_by_their_ids(market):
    market.bid("a", up=[(0.05, 1000), (0.08, 3999)], down=[(-0.012, 1000)])
    assert market.standing() == [("A01", "1", "50.00"), ("A01", "2", "80.00"), ("A02", "1", "-12.00")]
    market.bid("a", up=[(0.06, 2000)])
    assert market.standing() == [("A01", "2", "60.00")] and len(market.bids) == 12
    shutil.rmtree(market.root / "tables")
    assert market.bid("a", up=[(0.06, 2000)]).revision == 2 and len(market.documents) == 2
    assert market.bid("a").status is SendStatus.ACCEPTED and market.standing() == []
    created = [parse(content).findtext("createdDateTime") for content in market.documents]
    assert created == sorted(set(created))


def bid_quarters(market, *up_kw):
    market.reserve |= {"period_minutes": 15, "baseline": "gate"}
    periods = [PeriodBids(HOUR + 15 * q * MINUTE, 7, {"up": [(0.05, kw)]}) for q, kw in enumerate(up_kw)]
    run = by_the_clock(market.run("a").runs.hourly(market.now), market.now)
    rows = period_rows([bid_period(run.site, period) for period in periods])
    tables = {table: pl.DataFrame([row | {"bid_at": run.at} for row in rows[table]]) for table in rows}
    run.append(Kind.RESCHEDULE, tables, start=run.at, end=HOUR + 60 * MINUTE)
    return steps.bid(run)


def bid_mw(market):
    return {start[-3:-1]: mw for start, _, mw, _ in market.bids.values()}


def test_each_quarter_hour_has_its_own_bids_and_a_late_document_holds_no_closed_one(market):
    assert "3000 of 3500 kW up is bid" in bid_quarters(market, 1000, 2000, 0, 3500).summary
    assert bid_mw(market) == {"00": "1", "15": "2", "45": "3"}
    market.now = HOUR - 25 * MINUTE
    assert bid_quarters(market, 5000, 5000, 4000, 0).status is SendStatus.ACCEPTED
    assert bid_mw(market) == {"00": "1", "15": "2", "30": "4", "45": "0"}
    late = parse(market.documents[-1])
    assert {start.text[-3:-1] for start in late.iter("start")} == {"30", "45"}
    assert market.activate(mw=2) == "A07"


def test_a_book_of_baselines_alone_stands_without_a_document(market):
    assert bid_quarters(market, 0, 0).status is SendStatus.KEPT and not market.documents
    assert trade.standing_position(run := market.run("a"), run.site.quarters(DAY)).baseline_kw[
        60:62
    ].tolist() == [7, 7]


def test_a_group_that_was_stored_with_hourly_lots_has_them_in_each_quarter_hour():
    lot = {"direction": "up", "rank": 0, "mw": 2, "price_eur_per_mwh": 50, "watts": {"a": 2_000_000}}
    group = GroupHour(
        name="p", hour=HOUR, documents=[{"id": "d", "created": HOUR, "lots": [lot], "keys": []}]
    )
    assert [(lot.start.minute, lot.mw) for lot in group.documents[0].lots] == [
        (m, 2) for m in (0, 15, 30, 45)
    ]


@pytest.mark.slow
def test_sites_that_bid_at_once_and_twice_are_counted_once(market):
    with ThreadPoolExecutor(8) as threads:
        list(
            threads.map(
                lambda run: send_bids(run, up=[(0.05, 550)]), [market.run(name) for name in "abcdabcd"]
            )
        )
    assert market.standing() == [("A01", "2", "50.00")]
    market.activate(mw=2)
    assert [market.called_kw(name) for name in "abcd"] == [[550], [550], [550], [350]]


def test_a_rejected_book_leaves_the_group_as_it_was(market):
    market.bid("a", up=[(0.05, 1000)])
    market.code = "A02"
    refused = market.bid("a", up=[(0.05, 5000)])
    assert refused.status is SendStatus.REJECTED and "Because" in refused.reason
    market.code = "A01"
    market.bid("b", up=[(0.05, 1000)])
    assert market.standing() == [("A01", "2", "50.00")]


@pytest.mark.slow
def test_a_written_file_is_no_receipt_and_nothing_is_written_after_the_gate(market):
    market.code, gate = None, HOUR - 45 * MINUTE
    send = partial(send_bids, up=[(0.05, 1000)])
    market.run("a", timeout_seconds=0.05)
    for at in (gate - timedelta(seconds=0.1), gate):
        with time_machine.travel(at, tick=False), pytest.raises(Unreachable):
            send(market.run("a", at))
    assert send(market.run("b", gate)).status is SendStatus.GATE_CLOSED
    market.play()
    (only,) = market.documents
    market.put(ACK.format("late", gate.isoformat(), parse(only).findtext("mRID"), "A01"))
    assert send(market.run("a", gate)).receipt_id == "late"


@pytest.mark.parametrize(
    ("change", "answer", "delivered_kw", "alert"),
    [
        ({"minutes": 12}, "A07", [1000], None),
        ({"minutes": 31}, "A11 999", [1000], "read only after its quarter-hour"),
        (
            {"mw": 3},
            "A11 B59",
            [2000],
            "3 MW up from 2024-05-15 12:15 UTC is owed but not met: the bid is for 2",
        ),
        ({"bid": "other"}, "A11 999", [], "no such bid stands"),
        ({"kind": "A40"}, "A11 B59", [], "only scheduled activation"),
        ({"bid": "heartbeat", "mw": 0}, "A07", [], None),
    ],
)
def test_every_order_is_owed_so_it_is_delivered_or_raises_an_alert(
    market, caplog, change, answer, delivered_kw, alert
):
    market.bid("a", up=[(0.05, 2000)])
    assert market.activate(**change) == answer
    assert market.called_kw("a") == delivered_kw
    assert market.called == ["a"] * bool(delivered_kw or alert)
    assert [(flag.kind, alert in flag.message) for flag in market.flags] == [("unmet_order", True)] * bool(
        alert
    )
    assert ("ERROR" in caplog.text) == bool(alert)


@pytest.mark.parametrize(
    ("orders", "reported_mw", "a_kw"),
    [
        ([{"mw": 3}], None, [600, 1200]),
        ([{"bid": "other", "mw": 2}], None, [1200]),
        ([{"kind": "A40"}], None, [600]),
        ([{}, {}, {"order": "o2", "mw": 2}], None, [600, 1200]),
        ([{"mw": 3}, {"revision": 2}, {"mw": 3}], None, [600]),
        ([{"bid": "other"}, {"bid": "other", "revision": 2, "mw": 0}], None, []),
        ([{"mw": 3}], 1, [600]),
        ([{"mw": 3}], 1.5, [600, 300]),
    ],
)
def test_what_is_owed_beyond_the_bids_is_shared_as_they_were(market, orders, reported_mw, a_kw):
    """Site a has 600 kW of the one megawatt that is bid."""
    market.bid("a", up=[(0.05, 600)]), market.bid("b", up=[(0.05, 400)])
    for change in orders:
        market.activate(**change)
    if reported_mw:
        market.report(reported_mw)
    assert market.called_kw("a", 30) == a_kw
    assert bool(market.lacking) == bool(a_kw and not reported_mw)


def two_mw_for_no_bid(market, sites, text=ORDER, kind="A39", hour="15T12", resource=""):
    text = text.format(id=uuid4(), kind=kind, order="o1", revision=1, bid="other", mw=2, price=80)
    named = f"<registeredResource.mRID>{resource}</registeredResource.mRID>" * bool(resource)
    market.put(text.replace("15T12", hour).replace("<Period>", f"{named}<Period>"))
    markets = [market.run(name).site.market for name in sites]
    answer_operator(market.exchange, markets, lambda: HOUR, market.called.append)


@pytest.mark.parametrize(
    ("a", "b", "shares_kw"),
    [
        ({"up": [(0.05, 600)], "down": [(0.01, 1000)]}, {"up": [(0.05, 400)]}, [1200, 800]),
        ({"down": [(0.01, 900)]}, {"down": [(0.01, 100)]}, [1800, 200]),
        ({"up": [(0.05, 60)]}, {"up": [(0.05, 40)]}, [1000, 1000]),
    ],
)
def test_an_order_for_an_hour_with_no_bids_is_shared_by_the_nearest_or_else_equally(market, a, b, shares_kw):
    market.bid("a", **a), market.bid("b", **b)
    two_mw_for_no_bid(market, "ab", hour="15T18")
    assert [market.called_kw(name, 420) for name in "ab"] == [[kw] for kw in shares_kw]
    assert market.called == ["a", "b"]


def test_an_order_is_billed_on_a_day_for_which_the_site_sent_nothing(market):
    market.bid("a", up=[(0.05, 1000)])
    two_mw_for_no_bid(market, "a", hour="16T12")
    run, next_day = market.run("a", HOUR + timedelta(days=2)), DAY + timedelta(1)
    assert [order.power_kw for order in trade.fetch_orders(run, next_day).orders.activations] == [2000]


def test_a_followed_order_whose_baseline_is_lost_keeps_the_day_open(market):
    market.bid("a", up=[(0.05, 1000)]), market.activate(), market.report(1)
    shutil.rmtree(market.root / "tables")
    assert market.called_kw("a", 30) == [1000] and "its baseline is not in this folder" in market.lacking[0]


def test_of_several_groups_the_one_that_the_report_names_is_billed(market):
    market.bid("a", down=[(0.05, 1000)]), market.run("b", resource="R2")
    two_mw_for_no_bid(market, "ab")
    two_mw_for_no_bid(market, "ab", ALLOCATION, "A38", resource="R&lt;1>")
    assert [(market.called_kw(name, 30), market.lacking) for name in "ab"] == [([2000], []), ([], [])]


def test_an_order_that_no_group_is_found_for_keeps_the_day_open_until_it_is_reported_as_nothing(market):
    market.bid("a", down=[(0.05, 1000)])
    markets = [market.run("a").site.market, market.run("b", resource="R2").site.market]
    market.put(ORDER.format(id=1, kind="A39", order="o1", revision=1, bid="other", mw=2))
    assert market.called_kw("a", 30) == [] and "start `flexops inbox`" in market.lacking[0]
    answer_operator(market.exchange, markets, lambda: HOUR, print)
    assert market.called_kw("a", 30) == [] and "an order of 2 MW is in no bill" in market.lacking[0]
    market.report(0, "other")
    assert (market.called_kw("a", 30), market.lacking) == ([], [])


@pytest.mark.parametrize(("mw", "price"), [("1e300", 80), ("NaN", 80), (1, "-1e5")])
def test_an_absurd_report_is_refused(mw, price):
    with pytest.raises(InvalidDocument, match="but it must be a number from"):
        read_allocation(parse(ALLOCATION.format(id=1, kind="A38", bid="b", mw=mw, price=price).encode()))


def test_a_bid_is_activated_only_once(market):
    market.bid("a", up=[(0.05, 2000)])
    assert [market.activate(), market.activate(), market.activate(order="o2")] == ["A07", "A07", "A11 B59"]
    assert market.called_kw("a") == [1000]
    market.activate(revision=2, mw=2), market.activate(revision=1)
    assert market.called_kw("a") == [2000]


def test_a_met_order_that_is_repeated_late_or_mended_by_a_revision_raises_no_alert(market):
    market.bid("a", up=[(0.05, 2000)])
    assert market.activate(mw=3) == "A11 B59"
    assert [len(steps.listen(market.run("a", HOUR + m * MINUTE)).flags) for m in (8, 9)] == [1, 0]
    assert "unmet_order" in market.run("a").rows("flags")["kind"]
    assert [market.activate(minutes, revision=2, mw=2) for minutes in (10, 40)] == ["A07", "A07"]
    steps.listen(market.run("a", HOUR + 41 * MINUTE))
    assert "unmet_order" not in market.run("a").rows("flags")["kind"]


@pytest.mark.parametrize(
    ("a_kw", "b_kw", "covered_kw"),
    [
        (1100, 900, (1200, 800)),
        # The group bids 1 MW. Of the other, a left out 200 kW, and 800 are shared as 1000 to 800.
        (1000, 800, (1000 * 5 / 9, 800 * 5 / 9)),
        (100, 800, (0, 0)),
    ],
)
def test_an_award_is_covered_only_by_the_groups_whole_megawatts(market, a_kw, b_kw, covered_kw):
    capacity = Capacity(market.exchange, "R<1>", DAY)
    for site, offered_kw, bid_kw in (("a", 1200, a_kw), ("b", 800, b_kw)):
        day = {"day": DAY, "timezone": "UTC", "step_minutes": 60, "baseline_kw": [0] * 24}
        capacity.offer(
            ReserveBook(site=site, offers=[{"start": HOUR, "up_kw": offered_kw, "down_kw": 0}], **day)
        )
        market.bid(site, up=[(0.05, bid_kw)])
    (market.root / "awards" / capacity.offer_file.name).write_text(
        capacity.offer_file.read_text().replace(",,", ",2,10")
    )
    for site, kw in zip("ab", covered_kw, strict=True):
        covered = (run := market.run(site, HOUR)).market.position(run.record()).caveats.covered_kw["up"]
        # 12:00 UTC is 15:00 in Helsinki.
        assert list(covered) == pytest.approx([0] * 60 + [kw] * 4 + [0] * 32)


@pytest.mark.slow
def test_the_inbox_answers_an_activation_and_the_site_delivers_its_share(market):
    ahead = market.run("a", HOUR - 30 * 60 * MINUTE)
    baseline = pl.DataFrame({"start": ahead.site.horizon(DAY).starts, "net_kw": 0.0})
    offers = baseline.with_columns(up_kw=600, down_kw=0, method=pl.lit("firm"))
    book = reserve_book(ahead.site, DAY, baseline, offers)
    assert [trade.submit(ahead, book, ahead.site.gate(DAY)).status for _ in "12"] == [
        SendStatus.KEPT
    ] * 2 and not market.documents
    market.bid("a", up=[(0.05, 600)]), market.bid("b", up=[(0.05, 400)])
    sites = market.root / "sites"
    with listening(sites, market.root, "127.0.0.1", 0, market.called.append, lambda: HOUR + 8 * MINUTE):
        market.order()
        assert wait_until(lambda: len(market.called) == 2, time.monotonic() + 30)
    assert sorted(market.called) == ["real_time.a", "real_time.b"]
    run = market.run("a", HOUR + 15 * MINUTE)
    assert describe(steps.listen(run)) == "Activated: 600 kW up (reserve)."
    steps.observe(run)
    assert describe(steps.reschedule(run)) == "Net power -600.0 kW."


def test_an_order_for_a_bid_whose_cancellation_has_no_answer_is_delivered(market):
    market.bid("a", up=[(0.05, 1000)])
    market.code = None
    last_moment = HOUR - 45 * MINUTE - timedelta(seconds=0.1)
    with time_machine.travel(last_moment, tick=False), pytest.raises(Unreachable):
        send_bids(market.run("a", last_moment))
    assert (market.activate(), market.called_kw("a")) == ("A07", [1000])


def test_a_file_that_stays_unreadable_is_set_aside_and_one_being_written_is_not(market):
    fresh, old = market.put("<Activation_Mar"), market.put("<!DOCTYPE a []><a/>")
    os.utime(old, (0, 0))
    market.exchange.collect()
    assert list((market.root / "in").iterdir()) == [fresh] and len(list(market.root.glob("unread/*"))) == 1


def test_an_order_that_cannot_be_read_raises_an_alert_and_another_kind_of_document_does_not(market):
    market.bid("a", up=[(0.05, 1000)])
    stranger = ORDER.format(id=1, kind="A39", order="o1", revision=1, bid="b", mw=1).replace(FINGRID, PARTY)
    for text in (stranger, "<Publication_MarketDocument/>"):
        os.utime(market.put(text), (0, 0))
    with time_machine.travel(HOUR + 8 * MINUTE):
        markets = [market.run("a").site.market]
        answer_operator(market.exchange, markets, lambda: HOUR + 8 * MINUTE, market.called.append)
    assert (market.called, market.called_kw("a")) == (["a"], [])
    (flag,) = market.flags
    assert flag.kind == "unmet_order" and "unread" in flag.message and "not from the operator" in flag.message
    assert ["may be an order" in cause for cause in market.lacking] == [True]
    shutil.rmtree(market.root / "unread")
    assert (market.called_kw("a"), market.lacking) == ([], [])


@pytest.mark.parametrize(
    ("mw", "settled_kw", "cause"), [(1, 1000, "only its report came"), (7, 2000, "the bid is for 2 MW")]
)
def test_a_report_of_an_order_that_never_came_raises_an_alert(market, mw, settled_kw, cause):
    market.bid("a", up=[(0.05, 2000)])
    market.report(mw)
    assert market.called_kw("a") == [settled_kw]
    assert [cause in flag.message for flag in market.flags] == [True]
    assert market.run("a").rows("activations")["unheard"].to_list() == [True]


def test_what_the_market_cannot_take_is_refused(market):
    with pytest.raises(InputError, match="is no folder"):
        send_bids(market.run("a", folder="mistyped"))
    file = market.root / "sites/a/site.yaml"
    file.write_text(f"{file.read_text()}\nflexibility: {{windows: [{window(1, 2, 'up')}]}}")
    with pytest.raises(InputError, match="cannot be sold in the Nordic"):
        runs(file, market.root).day_ahead(DAY)


def require_its_schema(content):
    require_valid(f"nordic-mfrr/xsd/iec62325-{SCHEMAS[parse(content).tag.split('_')[0]]}.xsd", content)


def test_bids_and_cancellations_fit_the_schema(market):
    market.bid("a", up=[(0.05, 1000)], down=[(-0.012, 1000)]), market.bid("a")
    first, second = market.documents
    require_its_schema(first), require_its_schema(second)


@pytest.mark.skipif(not (SHARED / "data/nordic-mfrr").exists(), reason="needs ../shared/data")
def test_the_operators_examples_are_read_and_our_answers_fit_the_schemas():
    examples = SHARED / "data/nordic-mfrr/examples"
    acks = list(examples.glob("*/*Acknowledgement*"))
    orders = [*examples.glob("*/*_Request.xml"), *examples.glob("fingrid/*Activation*")]
    assert (len(acks), len(orders)) == (7, 5)
    for file in acks:
        assert read_acknowledgement(parse(file.read_bytes()))[1].accepted == ("Negative" not in file.name)
    for file in orders:
        order = read_activation(parse(file.read_bytes()))
        assert order.is_direct == ("Direct" in file.name)
        refusals = {order.bids[0].bid: BidRefusal("B59", "it is out of order")}
        for content in (acknowledgement(order.root, HOUR), response(order, refusals, HOUR)):
            require_its_schema(content)
            assert (
                parse(content).findtext("receiver_MarketParticipant.mRID") == read_header(order.root).sender
            )
    assert (order.bids[0].direction, order.bids[0].mw) == ("down", Decimal(1))


@pytest.mark.skipif(not (SHARED / "data/nordic-mfrr").exists(), reason="needs ../shared/data")
def test_fingrids_reports_are_read_and_acknowledged_each_in_its_own_folder(market):
    examples = SHARED / "data/nordic-mfrr/examples/fingrid"
    (allocated,) = read_allocation(parse(next(examples.glob("4_*")).read_bytes()))
    assert (allocated.direction, allocated.mw, allocated.price_eur_per_mwh) == ("down", 5, Decimal("-4.5"))
    (folder := market.root / "other").mkdir()
    exchange, kinds = Exchange(folder), {"availability-ack": "B45", "allocation-ack": "A38"}
    for kind, file in zip(kinds, sorted(examples.glob("[34]_*")), strict=True):
        (folder / "out" / kind).mkdir()
        (folder / "in" / file.name).write_text(file.read_text().replace(">" + "-" * 16 + "<", f">{PARTY}<"))
    answer_operator(exchange, [market.run("a").site.market], lambda: HOUR, market.called.append)
    for kind, code in kinds.items():
        (file,) = (folder / "out" / kind).iterdir()
        require_its_schema(file.read_bytes())
        assert parse(file.read_bytes()).findtext("received_MarketDocument.type") == code


@pytest.mark.skipif(not (SHARED / "data/nordic-mfrr").exists(), reason="needs ../shared/data")
@pytest.mark.parametrize(
    ("example", "party", "scheme", "operator", "area", "zone", "resource", "resource_scheme"),
    [
        (
            "sn/SN",
            "9999909919920",
            "A10",
            "10X1001A1001A38Y",
            "10YNO-0--------C",
            "10YNO-2--------T",
            "NOKG90901",
            "NNO",
        ),
        ("svk/SVK", "99999", "NSE", "10X1001A1001A418", "10YSE-1--------K", "10Y1001A1001A44P", "ZZZ", "NSE"),
    ],
)
def test_norway_and_sweden_get_the_codes_and_the_version_of_their_own_examples(
    market, example, party, scheme, operator, area, zone, resource, resource_scheme
):
    ours = {"party": party, "party_scheme": scheme, "resource": resource, "resource_scheme": resource_scheme}
    market.run("a", operator=operator, area=area, bidding_zone=zone, version=7.2, **ours)
    market.bid("a", up=[(0.05, 10_000)])
    theirs = SHARED / f"data/nordic-mfrr/examples/{example}_Simple_ReserveBid_MarketDocument.xml"

    def codes(content):
        coded = [node for node in ElementTree.fromstring(content).iter() if node.get("codingScheme")]
        return [(node.tag, node.get("codingScheme"), node.text) for node in coded[:7]]

    assert codes(market.documents[0]) == codes(theirs.read_bytes())
    require_valid("nordic-mfrr/xsd/iec62325-451-7-reservebiddocument_v7_2.xsd", market.documents[0])
