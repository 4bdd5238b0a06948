"""Each fault outlasts the step's own four attempts, so that the task fails and is run again."""

import socket

import pytest

from flexops.core.basis import Mode
from flexops.market.transport import Unreachable
from tests.faults.day import anew, assert_recovers
from tests.faults.worker import play
from tests.market.bsp import shorten_pauses
from tests.runs import runs

pytestmark = pytest.mark.slow

COME_BACK_LATER = (503, {"Retry-After": "600"}, b"")


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    shorten_pauses(monkeypatch)


def statuses(run):
    return run.store.read("receipts", *run.place)["status"].to_list()


@pytest.mark.parametrize(
    ("faults", "arrived"),
    [
        (["drop"] * 4, 1),
        pytest.param(["hang", "trickle", COME_BACK_LATER], 1, marks=pytest.mark.lengthy),
        ([COME_BACK_LATER], 0),
    ],
    ids=["accepts and drops", "slow", "busy"],
)
def test_a_failed_send_is_in_doubt_until_a_whole_rerun_settles_it(run, sandbox, line, faults, arrived):
    line.faults = list(faults)
    with pytest.raises(Unreachable):
        play(run, "submit")
    assert (statuses(run), len(sandbox.buyer.held())) == (["unknown"], arrived)
    assert_recovers(anew(run), sandbox, "ingest")


def test_a_bsp_that_was_down_gets_the_offer_once_it_is_back(run, sandbox, monkeypatch):
    rehearsal = runs(run.site.file, run.store.root, Mode.REHEARSAL).day_ahead(run.day)
    with socket.socket() as deaf, pytest.raises(Unreachable):
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("FLEXOPS_SANDBOX_URL", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        play(rehearsal, "ingest")
    assert (statuses(run), sandbox.buyer.held()) == (["unknown"], [])
    monkeypatch.setenv("FLEXOPS_SANDBOX_URL", sandbox.url)
    assert_recovers(rehearsal, sandbox, "submit")
