import json
import shutil
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from flexops.core.basis import Mode
from flexops.core.orders import PeriodBids
from flexops.core.time import Clock
from flexops.ledger.entry import Kind
from flexops.market.outbox import SendStatus
from flexops.market.sandbox import serve
from flexops.market.transport import Unreachable
from flexops.pipeline import trade
from flexops.pipeline.day_ahead import drafts
from flexops.pipeline.day_ahead.send import send
from flexops.pipeline.hourly import steps
from flexops.pipeline.replayed_market import sandbox_rules
from flexops.pipeline.run import RehearsalRuns
from flexops.pipeline.trade import submit
from flexops.products.curves import curve_book, curve_offer, offers_frame
from flexops.products.energy_bids import energy_books
from flexops.products.reserve import reserve_book
from flexops.store.conform import conformed
from tests.market.bsp import faulty_line, order_fields
from tests.runs import moved, reopened, runs
from tests.sites import DAY, fields, home, window, write_site

pytestmark = pytest.mark.slow

MINUTE = timedelta(minutes=1)
BUSY = (503, {"Retry-After": "600"}, b"")
BIDS = {"up": [(0.1, 4), (0.2, 6)], "down": [(0.01, 2)]}
PRICES = {"capacity_price": 0.004, "reference_price": 0.05, "up_price": "up", "down_price": 0.0}
RESERVE = PRICES | {"direction": "need", "shortfall_price": 1}
FOLDERS = {}


@pytest.fixture(scope="module")
def sandbox():
    with serve(rules_of=sandbox_rules(FOLDERS.get)) as running:
        yield running


@pytest.fixture
def line(sandbox, monkeypatch):
    with faulty_line(sandbox.url) as running:
        monkeypatch.setenv("FLEXOPS_SANDBOX_URL", running.url)
        monkeypatch.setenv("FLEXOPS_SANDBOX_TOKEN", sandbox.token)
        monkeypatch.setenv("FLEXOPS_BSP_TOKEN", sandbox.token)
        yield running


@pytest.fixture
def planned(tmp_path, line):
    """A day with a curve for 18:00 to 20:00, 6 kW of up reserve in its fourth hour, and a baseline of 0, 1, …

    The system needs up at 0.15 EUR/kWh in the third and fourth hours.
    """

    def plan(mode, day=DAY, hours=24, **top):
        site = fields(home(), name=tmp_path.name, timezone="Europe/Helsinki", reserve=RESERVE)
        site |= {
            "flexibility": {"windows": [window(18, 20, "up")]},
            "sandbox": {"capacity_share": 0.5, "curve_price": 0.15},
        }
        need = np.isin(np.arange(hours), (2, 3)) * 1.0
        FOLDERS[tmp_path.name] = write_site(tmp_path, site | top, day, up=np.full(hours, 0.15), need=need)
        run = draft(runs(tmp_path, tmp_path / mode, mode).day_ahead(day), np.arange(hours) * 1.0)
        send(run, "curves"), send(run, "reserve")
        return run

    return plan


def draft(run, net_kw):
    """The steps before sending, with their results given."""
    site, horizon = run.site, run.site.horizon(run.day)
    baseline = pl.DataFrame({"start": horizon.starts, "net_kw": net_kw})
    curve = curve_offer(site.window("up-18"), [(0.1, 4), (0.2, 8)], horizon)
    offers = conformed("offers", offers_frame([curve], {}))
    up_kw = (pl.int_range(pl.len()) == 3) * 6
    capacity = conformed("reserve_offers", baseline.with_columns(up_kw=up_kw, down_kw=0), method="firm")
    held = site.reserve and reserve_book(site, run.day, baseline, capacity)
    for kind, table, rows, book in [
        (Kind.BASELINE, "baseline", baseline, None),
        (Kind.OFFER, "offers", offers, curve_book(site, run.day, baseline, offers)),
        (Kind.RESERVE, "reserve_offers", capacity, held),
    ]:
        drafts.append(run, kind, {table: rows}, drafts.own_plan(run), book=book and book.digest)
    return run


def hour(run, number):
    return run.site.horizon(run.day).start + number * 60 * MINUTE


def at(run, when):
    return moved(run, when.astimezone(run.site.zone).date(), when)


def plan_bids(run, periods):
    """A reschedule that is given its bids. Like the real one, it bids for open periods alone."""
    tables = steps._hours_bids(run, [one for one in periods if one.start in run.site.open_periods(run.at)])
    run.append(Kind.RESCHEDULE, tables, start=run.at, end=run.site.next_hour(run.at) + 60 * MINUTE)
    return run


def bid(run, number, bids=BIDS, minutes_before=60):
    then = at(run, hour(run, number) - minutes_before * MINUTE)
    return steps.bid(plan_bids(then, [PeriodBids(hour(run, number), None, bids)]))


def fetch_orders(run, day=DAY):
    return list(trade.fetch_orders(run, day).caveats.flags)


def submitted_baseline(run, day=DAY):
    return trade.standing_position(run, run.site.quarters(day)).baseline_kw


def orders_at(run, when):
    assert fetch_orders(at(run, when), run.day) == []
    return run.record().orders


def bid_kw(run, day=DAY):
    """By the start of each hour, and the direction."""
    quarters = run.site.quarters(day)
    standing = trade.standing_position(at(run, quarters.end), quarters).bid_kw
    return {
        (quarters.starts[q], s): kw[q] for s, kw in standing.items() for q in range(0, len(kw), 4) if kw[q]
    }


def brief(orders):
    return [(order.product, order.power_kw, order.price_eur_per_kwh) for order in orders]


@pytest.mark.parametrize(("day", "hours"), [(DAY, 24), (date(2024, 3, 31), 23), (date(2024, 10, 27), 25)])
def test_a_replay_gives_what_the_sandbox_gives_at_each_time(planned, day, hours):
    both = [planned(mode, day, hours) for mode in (Mode.REHEARSAL, Mode.REPLAY)]
    for run in both:
        for number in (0, 3, 4):
            bid(run, number)
    gate, evening = run.site.gate(day), hour(run, hours - 6)
    awards = [("reserve", 3, 0.004), ("curves", 2, 0.15)]
    calls = [("reserve", 4, 0.15)] * 4 + [("curves", 2, 0.15)]
    for when, awarded, called in [
        (gate - MINUTE, [], []),
        (gate, awards, []),
        (hour(run, 3) - 8 * MINUTE, awards, []),
        (hour(run, 3) - 7.5 * MINUTE, awards, calls[:1]),
        (hour(run, 3) + 7.5 * MINUTE, awards, calls[:2]),
        (evening - 16 * MINUTE, awards, calls[:4]),
        (evening - 15 * MINUTE, awards, calls),
    ]:
        rehearsed, replayed = (orders_at(run, when) for run in both)
        assert rehearsed == replayed
        assert (brief(replayed.awards), brief(replayed.activations)) == (awarded, called)
    for run in both:
        assert submitted_baseline(at(run, evening), day).tolist() == [q // 4 for q in range(4 * hours)]
        sides = {"up": 6, "down": 2}
        assert bid_kw(run, day) == {(hour(run, n), s): sides[s] for n in (0, 3, 4) for s in sides}


@pytest.mark.parametrize("mode", [Mode.REHEARSAL, Mode.REPLAY])
def test_bids_can_be_changed_and_withdrawn_until_their_gate(planned, mode):
    run = planned(mode)
    bid(run, 2), bid(run, 2, {}, minutes_before=50)
    bid(run, 3), bid(run, 3, {"up": [(0.1, 1)]}, minutes_before=50)
    bid(run, 3, minutes_before=45), bid(run, 4, minutes_before=45)
    assert bid_kw(run) == {(hour(run, 3), "up"): 1}
    assert brief(orders_at(run, hour(run, 5)).activations) == [("reserve", 1, 0.15)] * 4


def test_each_hour_has_its_own_revisions_and_receipts_and_a_lost_receipt_is_recovered(planned, line):
    run = planned(Mode.REHEARSAL)
    assert [bid(run, 2).revision, bid(run, 2, {"up": [(0.1, 1)]}).revision] == [1, 2]
    line.faults += ["drop", BUSY, BUSY]
    for number in (3, 4):
        with pytest.raises(Unreachable):
            bid(run, number)

    def receipts():
        return run.store.read("receipts", *run.place).filter(product="energy")["status"].to_list()

    assert receipts() == ["accepted", "accepted", "unknown", "unknown"]
    orders_at(run, hour(run, 5))
    assert receipts() == ["accepted", "accepted", "accepted", "not received"]
    assert {start for start, _ in bid_kw(run)} == {hour(run, 2), hour(run, 3)}


def test_the_sandbox_keeps_each_sites_bid_gate(planned):
    run = planned(Mode.REHEARSAL, schedule={"bid_gate_minutes": 25})
    assert bid(run, 2, minutes_before=30).status is SendStatus.ACCEPTED
    late = at(run, hour(run, 3) - 20 * MINUTE)
    [book] = energy_books(run.site, DAY, run.rows("energy_bids"), run.rows("gate_baselines"))
    refused = submit(late, book.model_copy(update={"hour": hour(run, 3)}), hour(run, 3))
    assert "closed at 02:35" in refused.reason


@pytest.mark.parametrize(
    ("status", "reply", "reason"),
    [
        (503, {}, "answered 503"),
        (401, {}, "answered 401"),
        (200, {"awards": []}, "activations: Field required"),
        (200, {"awards": [], "activations": [], "site": "other"}, "another site"),
        (200, {"awards": [], "activations": [order_fields()]}, "not within that day"),
    ],
)
def test_without_a_sound_answer_the_last_orders_stand_and_a_flag_says_why(
    planned, line, status, reply, reason
):
    run = planned(Mode.REHEARSAL)
    before = orders_at(run, hour(run, 0))
    line.faults += [(status, {}, json.dumps({"site": run.site.name, "day": str(DAY)} | reply).encode())] * 3
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tenacity.nap.time.sleep", lambda _: None)
        [flag] = fetch_orders(at(run, hour(run, 19)), DAY)
    assert flag.kind == "bsp_unreachable"
    assert reason in flag.message
    assert len(before.awards) == 2
    assert run.record().orders == before


def test_the_submitted_baseline_survives_a_new_plan_and_a_lost_outbox(planned, tmp_path):
    run = planned(Mode.REHEARSAL)
    draft(run.runs.day_ahead(DAY), 99.0)
    shutil.rmtree(tmp_path / run.mode / "outbox")
    assert len(orders_at(run, hour(run, 0)).awards) == 2
    assert submitted_baseline(run, DAY)[-1] == 23


def test_books_on_different_baselines_are_flagged(planned):
    run = planned(Mode.REHEARSAL)
    baseline, offers = run.rows("baseline").with_columns(net_kw=99), run.rows("reserve_offers")
    submit(run, reserve_book(run.site, DAY, baseline, offers), run.site.gate(DAY))
    assert [flag.kind for flag in fetch_orders(at(run, hour(run, 0)), DAY)] == ["baselines_differ"]
    assert submitted_baseline(run, DAY)[0] == 99


def test_a_replay_makes_up_no_orders_for_a_day_that_a_real_market_took(planned, line):
    run = planned(Mode.LIVE, date(2200, 5, 15), market={"url": line.url})
    assert steps.listen(at(reopened(run, mode=Mode.REPLAY), hour(run, 20))) == steps.LeftAlone()


@pytest.mark.parametrize("mode", [Mode.REHEARSAL, Mode.REPLAY])
def test_an_unplanned_day_makes_no_call_and_no_table(planned, line, tmp_path, mode):
    run = planned(mode)
    files, calls, day = set(tmp_path.rglob("*")), len(line.methods), DAY - timedelta(days=1)
    assert fetch_orders(run, day) == []
    assert run.record(day).orders.awards == () and np.isnan(submitted_baseline(run, day)).all()
    assert (set(tmp_path.rglob("*")), len(line.methods)) == (files, calls)


def test_a_site_that_stops_selling_reserve_withdraws_its_book(planned, line, tmp_path):
    run = planned(Mode.REHEARSAL)
    site = run.site.model_copy(update={"reserve": None})

    def send_reserve(out):
        return send(draft(RehearsalRuns(site, out).day_ahead(DAY), np.arange(24.0)), "reserve")

    assert send_reserve(run.store.root).revision == 2
    assert brief(orders_at(run, hour(run, 0)).awards) == [("curves", 2, 0.15)]
    calls = len(line.methods)
    assert send_reserve(tmp_path / "new").status is SendStatus.NOTHING_TO_OFFER
    assert len(line.methods) == calls


QUARTERLY = RESERVE | {"period_minutes": 15, "baseline": "gate"}
BOTH = pytest.mark.parametrize("mode", [Mode.REHEARSAL, Mode.REPLAY])


def plan_quarters(run, number, baselines, up_kw=(0, 0, 0, 0), minutes_before=60):
    start = hour(run, number)
    periods = [
        PeriodBids(start + 15 * q * MINUTE, baseline, {"up": [(0.1, kw)]})
        for q, (baseline, kw) in enumerate(zip(baselines, up_kw, strict=True))
    ]
    return plan_bids(at(run, start - minutes_before * MINUTE), periods)


def bid_quarters(run, number, *periods, **when):
    return steps.bid(plan_quarters(run, number, *periods, **when))


def standing_in_hour(run, number):
    """The baseline and the up bid of each quarter-hour, once the hour has come."""
    orders_at(run, start := hour(run, number))
    horizon = replace(run.site.quarters(DAY), start=start, end=start + 60 * MINUTE)
    standing = trade.standing_position(at(run, start), horizon)
    return standing.baseline_kw.tolist(), standing.bid_kw["up"].tolist()


@BOTH
def test_each_quarter_hour_has_its_own_baseline_and_bid_and_needs_no_award(planned, mode):
    run = planned(mode, reserve=QUARTERLY)
    bid_quarters(run, 2, [7, None, -1.5, 0], [1, 2, 0, 4]), bid_quarters(run, 5, [9, 9, 9, 9])
    assert standing_in_hour(run, 2) == ([7, 2, -1.5, 0], [1, 2, 0, 4])
    assert standing_in_hour(run, 4) == ([4] * 4, [0] * 4)
    assert standing_in_hour(run, 5) == ([9] * 4, [0] * 4)
    assert [order.power_kw for order in run.record().orders.activations] == [1, 2, 4]
    rows = run.rows("submitted_baseline")["net_kw", "day_ahead_kw", "origin"].rows()
    assert (len(rows), rows[8:10]) == (96, [(7, 2, "gate"), (2, 2, "day_ahead")])


@BOTH
def test_a_period_in_which_a_curve_is_awarded_keeps_the_day_ahead_baseline(planned, mode):
    run = planned(mode, reserve=QUARTERLY)
    bid_quarters(run, 19, [1] * 4), bid_quarters(run, 20, [1] * 4)
    assert [standing_in_hour(run, number)[0] for number in (19, 20)] == [[19] * 4, [1] * 4]


def test_a_market_with_the_day_ahead_baseline_takes_no_other(planned):
    run = planned(Mode.REPLAY, reserve=RESERVE | {"period_minutes": 15})
    bid_quarters(run, 2, [7] * 4, [1, 2, 3, 4])
    assert standing_in_hour(run, 2) == ([2] * 4, [1, 2, 3, 4])


@BOTH
def test_a_late_run_revises_the_open_periods_and_leaves_the_closed_ones(planned, mode):
    run = planned(mode, reserve=QUARTERLY)
    bid_quarters(run, 2, [5] * 4, [1] * 4)
    late = at(run, hour(run, 2) - 40 * MINUTE)
    assert late.site.open_periods(late.at) == [hour(run, 2) + m * MINUTE for m in (15, 30, 45)]
    bid_quarters(run, 2, [6, 6, None, 6], [2, 2, 0, 2], minutes_before=40)
    assert standing_in_hour(run, 2) == ([5, 6, 2, 6], [1, 2, 0, 2])


def test_the_sandbox_refuses_a_revision_that_changes_a_closed_period(planned):
    run = planned(Mode.REHEARSAL, reserve=QUARTERLY)
    bid_quarters(run, 2, [5] * 4)
    [book] = run.market.standing_bids(run.record())
    late = at(run, hour(run, 2) - 25 * MINUTE)
    without_second = book.model_copy(update={"periods": (book.periods[0], *book.periods[2:])})
    assert "closed at 01:30" in submit(late, without_second, hour(run, 2)).reason


def test_a_book_whose_sending_is_delayed_still_gets_its_open_periods_through(planned):
    run = planned(Mode.REHEARSAL, reserve=QUARTERLY)
    then = plan_quarters(run, 2, [5] * 4, [1] * 4)
    delayed = reopened(then, shift_seconds=Clock.starting_at(then.at + 32 * MINUTE).shift_seconds)
    sent = steps.bid(delayed)
    assert (sent.status, sent.gate) == (SendStatus.ACCEPTED, hour(run, 2) - 15 * MINUTE)
    assert standing_in_hour(run, 2) == ([2, 2, 5, 5], [0, 0, 1, 1])
    assert run.rows("flags")["message"].to_list() == [
        "The bids for 02:00 to 02:30 were not taken by their gate."
    ]


def test_gate_baselines_survive_a_lost_outbox(planned, tmp_path):
    run = planned(Mode.REHEARSAL, reserve=QUARTERLY)
    bid_quarters(run, 2, [5] * 4, [1] * 4)
    shutil.rmtree(tmp_path / run.mode / "outbox")
    assert standing_in_hour(run, 2) == ([5] * 4, [1] * 4)


def test_a_closed_bid_for_an_hour_stands_for_all_of_it_when_the_periods_are_shortened(planned):
    bid(planned(Mode.REPLAY), 2, {"up": [(0.1, 3)]})
    run = planned(Mode.REPLAY, reserve=QUARTERLY)
    bid_quarters(run, 2, [5] * 4, [1] * 4, minutes_before=40)
    assert standing_in_hour(run, 2) == ([2] * 4, [3] * 4)


def test_a_position_spans_days_and_a_replay_sees_no_bid_that_is_yet_to_be_made(planned):
    run = planned(Mode.REPLAY, reserve=QUARTERLY)
    bid_quarters(run, 23, [5] * 4, [1] * 4), bid_quarters(run, 24, [6, None, None, None])
    orders_at(run, hour(run, 23))
    horizon = replace(run.site.quarters(DAY), start=hour(run, 23.75), end=hour(run, 24.5))
    early, late = (trade.standing_position(at(run, hour(run, number)), horizon) for number in (21, 23.25))
    np.testing.assert_equal(early.baseline_kw, [23, np.nan, np.nan])
    np.testing.assert_equal((late.day_ahead_kw, late.baseline_kw), ([23, np.nan, np.nan], [5, 6, np.nan]))


@BOTH
def test_no_award_gives_away_a_capacity_price_before_it_is_published(planned, tmp_path, mode):
    starts = [datetime(2024, 5, 14, tzinfo=UTC) + 60 * h * MINUTE for h in range(72)]
    pl.DataFrame({"time": starts, "held": 0.007}).write_parquet(tmp_path / "capacity.parquet")
    sources = [{"path": "series.csv"}, {"path": "capacity.parquet", "known": "12:10"}]
    run = planned(mode, reserve=RESERVE | {"up_capacity_price": "held"}, sources=sources)
    published = run.site.gate(DAY) + 70 * MINUTE
    assert brief(orders_at(run, published - MINUTE).awards) == [("curves", 2, 0.15)]
    assert brief(orders_at(run, published).awards) == [("reserve", 3, 0.007), ("curves", 2, 0.15)]
