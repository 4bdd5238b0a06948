import shutil
from datetime import UTC, date, datetime, timedelta

import pytest

from flexops.core.basis import Mode
from flexops.core.errors import InputError
from flexops.market.outbox import SendStatus
from flexops.market.sandbox import serve
from flexops.market.transport import Unreachable
from flexops.pipeline.trade import submit
from tests.market.bsp import DAY, book, faulty_line
from tests.runs import runs, standing_book

FUTURE = date(2999, 6, 11)
COME_BACK_LATER = (503, {"Retry-After": "600"}, b"")


@pytest.fixture(scope="module")
def servers():
    with serve() as market, serve() as sandbox:
        yield market, sandbox


@pytest.fixture
def market(servers, monkeypatch):
    monkeypatch.setenv("FLEXOPS_BSP_TOKEN", servers[0].token)
    with faulty_line(servers[0].url) as line:
        yield line


@pytest.fixture
def sandbox(servers, monkeypatch):
    for name, value in servers[1].environment.items():
        monkeypatch.setenv(name, value)
    return servers[1]


@pytest.fixture
def run(tmp_path, market, sandbox):
    def make(mode, day=FUTURE, names_market=True):
        (tmp_path / "site.yaml").write_text(
            f"name: {tmp_path.name}\ntimezone: Europe/Lisbon\ntariff: {{buy: 0.2}}\n"
            "members: [{id: m1, contracted_kw: 7}]\n" + names_market * f"market:\n  url: {market.url}\n"
        )
        return runs(tmp_path, tmp_path / "out", mode).day_ahead(day)

    return make


def send(run, kwh=4.0, **changes):
    return submit(run, book(run.site.name, kwh, run.day, **changes), run.site.gate(run.day))


def receipts(run, *columns):
    return run.store.rows("receipts", run.site.name, run.day).select(columns).rows()


def test_a_live_run_reaches_the_market_and_tables_each_revision(run, market, servers, tmp_path):
    live = run(Mode.LIVE)
    assert standing_book(live) is None
    first, second, again = send(live), send(live, 5), send(live, 5)
    assert (second.status, again.status, again.receipt_id) == ("accepted", "unchanged", second.receipt_id)
    assert [held.receipt.receipt_id for held in servers[0].buyer.held(live.site.name)] == [
        first.receipt_id,
        second.receipt_id,
    ]
    assert receipts(live, "destination", "revision", "status", "receipt_id") == [
        (market.url, 1, "accepted", first.receipt_id),
        (market.url, 2, "accepted", second.receipt_id),
    ]
    assert standing_book(live) == book(live.site.name, 5, FUTURE)
    stored = b"".join(file.read_bytes() for file in (tmp_path / "out").rglob("*") if file.is_file())
    assert servers[0].token.encode() not in stored


def test_a_replay_sends_nothing_and_stores_nothing(run, market, tmp_path):
    assert send(run(Mode.REPLAY)).summary == "curves: not sent: replay."
    assert market.methods == []
    assert not (tmp_path / "out").exists()


def test_a_rehearsal_plays_a_past_day_at_the_sandbox_though_the_site_names_a_market(run, market):
    submission = send(run(Mode.REHEARSAL, DAY))
    assert (submission.status, submission.destination, market.methods) == ("accepted", "sandbox", [])
    assert abs(submission.received_at - datetime(2025, 6, 10, 8, tzinfo=UTC)) < timedelta(minutes=1)
    assert submission.seconds_before_gate == pytest.approx(7200, abs=60)
    assert "revision 1 accepted at sandbox" in submission.summary


def test_a_rehearsal_is_never_taken_for_what_the_market_holds(run, market):
    send(run(Mode.REHEARSAL))
    live = run(Mode.LIVE)
    assert standing_book(live) is None
    assert send(live).status is SendStatus.ACCEPTED
    send(rehearsal := run(Mode.REHEARSAL), 5)
    send(run(Mode.REPLAY), 6)
    assert [one.rows("receipts")["destination", "revision"].rows() for one in (live, rehearsal)] == [
        [(market.url, 1)],
        [("sandbox", 1), ("sandbox", 2)],
    ]
    assert standing_book(live) == book(live.site.name, 4, FUTURE)


def test_a_site_without_a_market_goes_live_at_the_sandbox(run, sandbox):
    live = run(Mode.LIVE, names_market=False)
    assert send(live).receipt_id == sandbox.buyer.held(live.site.name)[0].receipt.receipt_id


def test_a_live_run_of_a_past_day_is_tabled_as_late(run, market):
    late = run(Mode.LIVE, DAY)
    assert send(late).status is SendStatus.GATE_CLOSED
    assert receipts(late, "status", "receipt_id") == [("not sent: gate closed", None)]
    assert "POST" not in market.methods


def test_nothing_to_offer_leaves_no_receipt(run):
    live = run(Mode.LIVE)
    assert send(live, offers=[]).status is SendStatus.NOTHING_TO_OFFER
    assert receipts(live, "status") == []


def test_a_rejection_is_returned_and_tabled_with_its_reason(run, monkeypatch):
    live = run(Mode.LIVE)
    monkeypatch.setenv("FLEXOPS_BSP_TOKEN", "expired-42")
    submission = send(live)
    assert receipts(live, "status", "reason") == [("rejected", submission.reason)]
    assert "token is missing or wrong" in submission.reason


def test_an_unknown_fate_is_raised_and_tabled_until_a_rerun_settles_it(run, market):
    live = run(Mode.LIVE)
    market.faults = [COME_BACK_LATER]
    with pytest.raises(Unreachable):
        send(live)
    assert receipts(live, "status") == [("unknown",)]
    assert standing_book(live) is None
    send(live)
    assert receipts(live, "status") == [("accepted",)]


def test_a_lost_outbox_erases_no_receipt(run, market, tmp_path):
    live = run(Mode.LIVE)
    first = send(live)
    shutil.rmtree(tmp_path / "out" / "outbox")
    market.faults = [COME_BACK_LATER]
    with pytest.raises(Unreachable):
        send(live)
    assert receipts(live, "receipt_id") == [(first.receipt_id,)]


@pytest.mark.parametrize(
    ("mode", "variable"), [(Mode.LIVE, "FLEXOPS_BSP_TOKEN"), (Mode.REHEARSAL, "FLEXOPS_SANDBOX_URL")]
)
def test_a_missing_variable_is_named(run, monkeypatch, mode, variable):
    monkeypatch.delenv(variable)
    with pytest.raises(InputError, match=f"{variable} is not set"):
        send(run(mode))
