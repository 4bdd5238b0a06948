"""Two runs of one day, whose batteries of 2 and 5 kW tell their offers apart."""

import subprocess
import sys

import pytest
from filelock import FileLock, Timeout

from flexops.core.errors import FlexopsError
from flexops.pipeline.day_ahead import inputs, plans
from flexops.pipeline.day_ahead.send import send
from flexops.store.parquet import Store
from flexops.store.volume import Folder
from tests.runs import reopened, runs
from tests.sites import DAY, battery, fields, home, window, write_site

pytestmark = pytest.mark.slow

HOLD = """
import sys
from flexops.store.parquet import Store
with Store(sys.argv[1]).locked("test", "ledger"):
    print(flush=True)
    input()
"""


@pytest.fixture
def start(tmp_path):
    def planned(kw):
        windows = {"windows": [window(6, 7, "up"), window(18, 19, "up")]}
        site = write_site(tmp_path / str(kw), fields(home(battery(power_kw=kw)), flexibility=windows))
        run = runs(site, tmp_path / "out").day_ahead(DAY)
        inputs.ingest(run)
        inputs.validate(run)
        plans.baseline(run)
        return run

    return planned


def finish(run):
    for one in run.site.flexibility.windows:
        plans.curve(run, one.id)
    plans.offer(run)
    return run


def tops(run):
    send(run, "curves")
    return run.store.read("offers", *run.place).group_by("window").max()["energy_kwh"].to_list()


@pytest.mark.parametrize("solve", ["plan_baseline", "plan_curve", "exclusive_groups"])
def test_a_run_that_was_overtaken_while_it_solved_replaces_nothing(start, monkeypatch, solve):
    real, others = getattr(plans, solve), []

    def overtaken(*given):
        monkeypatch.setattr(plans, solve, real)
        others.append(finish(start(5)))
        send(others[0], "curves")
        return real(*given)

    monkeypatch.setattr(plans, solve, overtaken)
    overtaken_run = finish(start(2))
    with pytest.raises(FlexopsError, match="A later run has planned"):
        send(overtaken_run, "curves")
    assert tops(others[0]) == [5, 5]


def test_a_run_does_not_offer_the_half_that_another_has_found_so_far(start):
    first, second = start(5), start(5)
    plans.curve(second, "up-6")
    assert plans.offer(reopened(first)).missing == ["up-6", "up-18"]
    assert plans.offer(reopened(second)).missing == ["up-18"]


def test_a_curve_that_was_half_written_is_not_offered(start, monkeypatch):
    run, write = start(5), Folder.write

    def dying(self, key, data):
        write(self, key, data)
        if key.endswith(".zip"):
            raise KeyboardInterrupt

    plans.curve(run, "up-18")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Folder, "write", dying)
        plans.curve(run, "up-6")
    assert plans.offer(reopened(run)).missing == ["up-6"]


def test_a_killed_holder_frees_the_ledger(tmp_path):
    command = [sys.executable, "-c", HOLD, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(Timeout):
            FileLock(tmp_path / "_locks/of=test/ledger").acquire(0)
        holder.kill()
    with Store(tmp_path).locked("test", "ledger"):
        assert holder.returncode == -9


@pytest.mark.lengthy
def test_two_processes_leave_one_whole_plan(start, tmp_path):
    runs = {kw: start(kw) for kw in (2, 5)}
    plan = [sys.executable, "-m", "flexops", "plan", "--day", str(DAY), "--out", tmp_path / "out"]
    racers = [subprocess.Popen([*plan, run.site.file], stderr=subprocess.PIPE) for run in runs.values()]
    assert not any(b"Traceback" in racer.communicate()[1] for racer in racers)
    run = reopened(runs[2])
    kw = run.record().site_as_planned(run.site).members[0].assets[0].power_kw
    for table in ("curves", "offers"):
        steps = run.store.read(table, *run.place)
        assert steps.group_by("window").max()["energy_kwh"].to_list() == pytest.approx([kw, kw])
