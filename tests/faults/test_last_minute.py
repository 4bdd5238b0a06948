"""A solver that cannot finish must not cost the day its offer."""

import time
from datetime import timedelta
from types import SimpleNamespace

import pytest

from flexops.core.basis import Mode
from flexops.core.time import Clock
from flexops.pipeline.day_ahead import plans, reserve
from flexops.pipeline.day_ahead.send import send
from flexops.planning import budget
from flexops.solver.backend import OutOfTimeError
from flexops.solver.optimiser import Optimiser
from tests.faults.day import tops, worker
from tests.faults.worker import play
from tests.runs import runs

pytestmark = pytest.mark.slow

TASK_START = 4


def late(run, seconds):
    start = run.site.gate(run.day) - timedelta(seconds=seconds)
    play(
        rehearsal := runs(run.site.file, run.store.root, Mode.REHEARSAL).at(run.day, start),
        "ingest",
        "validate",
    )
    return rehearsal


def assert_first_steps_stand(run, sandbox):
    (held,) = sandbox.buyer.held(product="curves")
    assert held.receipt.received_at < run.site.gate(run.day)
    assert tops(held.book)["up-6"] == 5
    return held.book


@pytest.mark.lengthy
def test_the_steps_found_are_sent_though_the_solver_would_need_hours(run, sandbox):
    with worker(late(run, 45), "hard solves", "baseline", "submit") as process:
        out, errors = process.communicate()
    assert (errors, "solving" in out) == ("", True)
    assert_first_steps_stand(run, sandbox)


@pytest.mark.parametrize("seconds", [60, 120])
def test_solves_that_use_all_their_time_leave_enough_for_each_later_task(run, sandbox, monkeypatch, seconds):
    """On a clock that moves only when a task starts or a solver gives up."""
    run, real = late(run, seconds), Optimiser.minimise
    clock = SimpleNamespace(before=0, in_task=0)

    def task(step, *more, solves=0):
        clock.before, clock.in_task, clock.solves = clock.before + clock.in_task + TASK_START, 0, solves
        return step(run, *more)

    def minimise(self, objective, effort, *more, **named):
        clock.solves -= 1
        if clock.solves >= 0:
            return real(self, objective, effort, *more, **named)
        clock.in_task += max(effort.seconds, 0)
        raise OutOfTimeError

    monkeypatch.setattr(Clock, "now", lambda _: run.at + timedelta(seconds=clock.before + clock.in_task))
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + clock.in_task))
    monkeypatch.setattr(Optimiser, "minimise", minimise)

    task(plans.baseline, solves=1)
    for window in run.site.flexibility.windows:
        assert not task(plans.curve, window.id, solves=1).finished
    for step in (
        plans.offer,
        lambda run: send(run, "curves"),
        reserve.offer_reserve,
        lambda run: send(run, "reserve"),
    ):
        task(step)
    book = assert_first_steps_stand(run, sandbox)
    assert len(book.offers) == 1 or {offer.exclusive_group for offer in book.offers} == {"group-1"}
    assert run.clock.now() < run.site.gate(run.day)
