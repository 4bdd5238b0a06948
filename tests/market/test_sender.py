import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path

import pytest

from flexops.core.errors import FlexopsError, InputError
from flexops.market.gate import SendingGate
from flexops.market.json_api import JsonClient
from flexops.market.outbox import Outbox, SendStatus
from flexops.market.sandbox import serve
from flexops.market.sender import Sender
from flexops.market.transport import Unreachable
from tests.market.bsp import DAY, GATE, book

pytestmark = pytest.mark.slow

DOWN = (500, {}, b"")
A, B, C, EMPTY = 4.0, 5.0, 6.0, None


class Desk:
    """One site's sender, on a clock that the test sets. A book is named by its largest energy."""

    def __init__(self, out, site, url, token):
        self.outbox = Outbox(out, "sandbox", site, DAY, "curves")
        self.url, self.token, self.now, self.timeout = url, token, GATE - timedelta(hours=1), 10

    def send(self, kwh):
        offered = book(self.outbox.site, kwh) if kwh else book(self.outbox.site, offers=[])
        client = JsonClient(self.url, self.token, self.timeout, lambda: self.now)
        gate = SendingGate(GATE, lambda: self.now, first_pause_seconds=0.001)
        with self.outbox.locked():
            status, entry = Sender(self.outbox, client, gate).send(offered)
        return status, entry and entry.revision

    def fail(self, kwh):
        with pytest.raises(Unreachable):
            self.send(kwh)

    def statuses(self):
        return [entry.status for entry in self.outbox.entries()]


@pytest.fixture
def desk(tmp_path, site, line, sandbox):
    return Desk(tmp_path / "out", site, line.url, sandbox.token)


@pytest.fixture
def held(sandbox, site):
    return lambda: [
        (one.revision, one.book.offers[0].steps[-1].energy_kwh if one.book.offers else EMPTY)
        for one in sandbox.buyer.held(site)
    ]


def test_the_same_book_again_is_no_new_offer_and_keeps_its_receipt(desk, line, held):
    assert desk.send(A) == (SendStatus.ACCEPTED, 1)
    first = desk.outbox.standing()
    assert desk.send(A) == (SendStatus.UNCHANGED, 1)
    line.faults = [DOWN]
    assert desk.send(A) == (SendStatus.UNCHANGED, 1)
    assert (line.methods.count("POST"), held(), desk.outbox.standing()) == (1, [(1, A)], first)


def test_going_back_to_an_earlier_plan_is_a_third_revision(desk, held):
    assert [desk.send(kwh) for kwh in (A, B, A)] == [(SendStatus.ACCEPTED, n) for n in (1, 2, 3)]
    assert held() == [(1, A), (2, B), (3, A)]


def test_an_empty_book_is_sent_only_to_withdraw(desk, held):
    assert desk.send(EMPTY) == (SendStatus.NOTHING_TO_OFFER, None)
    desk.send(A)
    assert desk.send(EMPTY) == (SendStatus.ACCEPTED, 2)
    assert held() == [(1, A), (2, EMPTY)]


@pytest.mark.parametrize(
    "fault", [DOWN, (429, {"Retry-After": "0"}, b""), (200, {}, b"<html>"), "drop", "half"], ids=str
)
def test_a_fault_is_retried_under_the_same_key(desk, line, held, fault):
    line.faults = [fault, fault]
    assert desk.send(A) == (SendStatus.ACCEPTED, 1)
    assert (len(line.keys), len(set(line.keys)), held()) == (3, 1, [(1, A)])


@pytest.mark.parametrize("fault", ["hang", "trickle"])
def test_a_slow_bsp_is_waited_for_only_until_the_gate(desk, line, fault):
    line.faults = [fault] * 4
    desk.now = GATE - timedelta(seconds=0.05)
    with pytest.raises(Unreachable, match=r"did not answer within 0\.0"):
        desk.send(A)
    assert desk.statuses() == [SendStatus.UNKNOWN]


def test_a_book_that_met_a_dead_bsp_goes_later_under_its_first_key(desk, line, held):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        desk.url = f"http://127.0.0.1:{unheard.getsockname()[1]}"
        desk.fail(A)
    (entry,) = desk.outbox.entries()
    assert "refused" in entry.reason
    desk.url = line.url
    assert desk.send(A) == (SendStatus.ACCEPTED, 1)
    assert (line.keys, held()) == ([entry.idempotency_key], [(1, A)])


def test_a_revision_in_doubt_is_overridden_even_by_the_book_known_to_stand(desk, line, held):
    desk.send(A)
    line.faults = ["drop"] * 4
    desk.fail(B)
    assert desk.send(A) == (SendStatus.ACCEPTED, 3)
    assert (held(), desk.statuses()) == ([(1, A), (2, B), (3, A)], [SendStatus.ACCEPTED] * 3)


def test_an_outdated_plan_is_never_resent(desk, line, held):
    line.faults = [DOWN] * 4
    desk.fail(A)
    assert desk.send(B) == (SendStatus.ACCEPTED, 2)
    assert (held(), desk.statuses()) == ([(2, B)], [SendStatus.NOT_RECEIVED, SendStatus.ACCEPTED])


@pytest.mark.parametrize(("kwh", "added"), [(A, [(3, A)]), (B, []), (C, [(3, C)]), (EMPTY, [(3, EMPTY)])])
@pytest.mark.parametrize("restored", [False, True])
def test_a_lost_or_outdated_outbox_neither_doubles_nor_loses_an_offer(desk, held, kwh, added, restored):
    desk.send(A)
    backup = desk.outbox.file.read_bytes()
    desk.send(B)
    if restored:
        desk.outbox.file.write_bytes(backup)
    else:
        shutil.rmtree(desk.outbox.out)
    assert desk.send(kwh) == (SendStatus.ACCEPTED, 2 + len(added))
    assert held() == [(1, A), (2, B), *added]


def test_a_bsp_that_lost_the_book_gets_it_again(desk):
    desk.send(A)
    with serve() as fresh:
        desk.url, desk.token = fresh.url, fresh.token
        assert desk.send(A) == (SendStatus.ACCEPTED, 2)
        assert len(fresh.buyer.held()) == 1


def test_a_rejection_is_stored_with_its_reason_and_not_retried(desk, line, sandbox):
    desk.token = "expired-42"
    assert desk.send(A) == (SendStatus.REJECTED, 1)
    assert desk.outbox.entries()[0].reason.endswith("401: The token is missing or wrong.")
    assert line.methods == ["POST"]
    desk.token = sandbox.token
    assert desk.send(A) == (SendStatus.ACCEPTED, 1)


def test_a_refused_retry_does_not_hide_that_the_first_attempt_was_accepted(desk, line):
    line.faults = ["drop", (401, {}, b"")]
    assert desk.send(A) == (SendStatus.ACCEPTED, 1)
    line.faults = ["drop", (401, {}, b""), (401, {}, b"")]
    assert desk.send(B) == (SendStatus.REJECTED, 2)
    assert desk.statuses() == [SendStatus.ACCEPTED, SendStatus.UNKNOWN]


def test_nothing_is_sent_from_the_gate_on(desk, line, held):
    desk.send(A)
    desk.now = GATE
    assert [desk.send(kwh) for kwh in (B, B, A)] == [
        *[(SendStatus.GATE_CLOSED, 2)] * 2,
        (SendStatus.UNCHANGED, 1),
    ]
    assert (line.methods, held()) == (["POST"], [(1, A)])


@pytest.mark.parametrize(
    ("fault", "fate"), [("drop", SendStatus.ACCEPTED), (DOWN, SendStatus.NOT_RECEIVED)], ids=str
)
def test_after_the_gate_an_unknown_fate_is_looked_up_and_not_resent(desk, line, fault, fate):
    line.faults = [fault] * 4 + [DOWN]
    desk.fail(A)
    desk.now = GATE
    desk.fail(A)
    assert desk.send(A) == (fate, 1)
    assert line.methods[4:] == ["GET", "GET"]


def test_runs_that_overlap_make_one_offer(desk, line, held):
    with ThreadPoolExecutor(4) as pool:
        results = sorted(pool.map(desk.send, [A] * 4))
    assert results == [(SendStatus.ACCEPTED, 1)] + [(SendStatus.UNCHANGED, 1)] * 3
    assert (line.methods.count("POST"), held()) == (1, [(1, A)])


def test_a_process_killed_between_sending_and_storing_the_receipt_doubles_nothing(desk, line, held):
    code = "from tests.market.test_sender import *; Desk(Path(sys.argv[1]), *sys.argv[2:]).send(A)"
    line.faults = [lambda: (worker.kill(), worker.wait())]
    arguments = [desk.outbox.out, desk.outbox.site, desk.url, desk.token]
    worker = subprocess.Popen([sys.executable, "-c", code, *arguments], cwd=Path(__file__).parents[2])
    assert worker.wait(60) == -9
    assert (desk.statuses(), held()) == ([SendStatus.UNKNOWN], [(1, A)])
    assert desk.send(A) == (SendStatus.ACCEPTED, 1)
    assert held() == [(1, A)]


def test_nothing_is_sent_if_the_intent_cannot_be_stored(desk, line, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(FlexopsError, match="run again"):
        desk.send(A)
    assert line.methods == []


@pytest.mark.parametrize(("text", "mend"), [('{"format_version": 2}', "Upgrade"), ('{"form', "Move it away")])
def test_an_outbox_that_cannot_be_read_is_not_overwritten(desk, text, mend):
    desk.send(A)
    desk.outbox.file.write_text(text)
    with pytest.raises(InputError, match=mend):
        desk.send(B)
    assert desk.outbox.file.read_text() == text


@pytest.mark.parametrize("site", ["..", '=a/../"b" & <c>?#%', "東" * 80], ids=["dots", "markup", "long"])
def test_a_site_name_stays_text(desk, held):
    desk.send(A)
    desk.outbox.file.unlink()
    assert desk.send(B) == (SendStatus.ACCEPTED, 2)
    assert held() == [(1, A), (2, B)]
    assert len(desk.outbox.file.resolve().relative_to(desk.outbox.out.resolve() / "outbox").parts) == 4
