import shutil
import signal
import time
from pathlib import Path

import psutil
import pytest

from tests.faults.day import anew, assert_recovers, assert_sold_once, worker
from tests.runs import reopened

pytestmark = pytest.mark.slow


def eventually(fact):
    for _ in range(600):
        if found := fact():
            return found
        time.sleep(0.05)
    return None


def is_over(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.lengthy
def test_a_worker_killed_in_a_solve_leaves_no_process_and_no_file(
    run, sandbox, solver, tmp_path, monkeypatch
):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    site = shutil.copytree(run.site.folder, tmp_path / "site") / "site.yaml"
    site.write_text(f"{site.read_text()}solver: {{name: {solver}}}\n")
    run = reopened(run, site_path=str(site))
    with worker(run, "hard solves", "curves") as process:
        assert process.stdout.readline() == "solving\n", process.stderr.read()
        parent = psutil.Process(process.pid)

        def cpu_seconds():
            return sum(one.cpu_times().user for one in (parent, *parent.children()))

        before = cpu_seconds()
        assert eventually(lambda: cpu_seconds() > before + 0.3)
        children = parent.children()
        assert bool(children) == any(scratch.iterdir()) == (solver == "cbc")
    try:
        assert process.returncode == -signal.SIGKILL
        assert eventually(lambda: all(map(is_over, children)) and not any(scratch.iterdir()))
    finally:
        for child in children:
            if not is_over(child):
                child.kill()
    assert_recovers(run, sandbox, "curves")


@pytest.mark.parametrize(
    ("step", "fault", "torn", "arrived"),
    [
        pytest.param("baseline", "write 2 torn", "ledger/*/*", 0, marks=pytest.mark.lengthy),
        ("offer", "write 3 torn", "ledger/*/*", 0),
        pytest.param("offer", "write 4 torn", "offers/*/*", 0, marks=pytest.mark.lengthy),
        pytest.param("submit", "write 1 torn", "outbox/*/*/*", 0, marks=pytest.mark.lengthy),
        ("submit", "write 2 torn", "outbox/*/*/*", 1),
    ],
)
def test_a_file_torn_by_a_kill_is_never_read(run, sandbox, step, fault, torn, arrived):
    with worker(run, fault, step) as process:
        assert process.wait() == -signal.SIGKILL
    assert [draft.stat().st_size for draft in Path(run.store.root).glob(f"{torn}/.*.tmp")] == [200]
    assert len(sandbox.buyer.held()) == arrived
    assert_recovers(run, sandbox, step)


def test_a_whole_rerun_finds_the_offer_that_a_killed_worker_sent(run, sandbox, line):
    with worker(run, "none", "submit") as process:
        line.faults = [process.kill]
        assert process.wait() == -signal.SIGKILL
    assert len(sandbox.buyer.held()) == 1
    assert [entry.revision for entry in run.market.outbox(run.day, "curves").in_doubt()] == [1]
    assert_recovers(anew(run), sandbox, "ingest")


@pytest.mark.lengthy
def test_two_runs_of_one_day_at_once_sell_it_once(run, sandbox):
    with worker(run, "on cue") as one, worker(anew(run), "on cue", "ingest") as other:
        assert [process.stdout.readline() for process in (one, other)] == ["ready\n"] * 2
        for process in (one, other):
            print(file=process.stdin, flush=True)
        errors = sorted(process.communicate()[1] for process in (one, other))
    assert errors[0] == ""
    assert errors[1] == "" or "run the day again" in errors[1].lower()
    assert_sold_once(run, sandbox)
