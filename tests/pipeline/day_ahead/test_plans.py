import pytest
import time_machine

from flexops.core.basis import Mode
from flexops.core.errors import FlexopsError, InputError
from flexops.market.outbox import SendStatus
from flexops.market.sandbox import serve
from flexops.pipeline.day_ahead import inputs, plans
from flexops.pipeline.day_ahead.send import send
from flexops.pipeline.wording import describe
from tests.runs import reopened, runs
from tests.sites import DAY, at, battery, car, fields, home, hourly, pv, window, write_site

pytestmark = pytest.mark.slow

WINDOWS = [window(12, 13, "down", id="noon"), window(19, 20, "up", id="evening")]


def started(tmp_path, sun=4, mode=Mode.REHEARSAL, windows=WINDOWS, assets=()):
    member = home(pv("sun"), battery(wear_eur_per_kwh=0.2), *assets, load_kw=1)
    folder = write_site(
        tmp_path / "site", fields(member, flexibility={"windows": windows}), sun=hourly(h12=sun)
    )
    run = runs(folder, tmp_path / "out", mode).day_ahead(DAY)
    inputs.ingest(run)
    inputs.validate(run)
    return run


def offered(run, windows=("noon", "evening")):
    plans.baseline(run)
    for name in windows:
        plans.curve(run, name)
    return describe(plans.offer(run))


@pytest.fixture
def sandbox(monkeypatch):
    with serve() as served:
        for name, value in served.environment.items():
            monkeypatch.setenv(name, value)
        yield served


def test_a_rerun_sends_nothing_new_and_a_changed_forecast_is_a_new_revision(tmp_path, sandbox):
    outcomes = []
    for sun in (4, 4, 3):
        offered(run := started(tmp_path, sun))
        sent = send(run, "curves")
        outcomes.append((sent.status, sent.revision))
    assert outcomes == [(SendStatus.ACCEPTED, 1), (SendStatus.UNCHANGED, 1), (SendStatus.ACCEPTED, 2)]


def test_a_live_run_after_the_gate_plans_the_day_and_sends_nothing(tmp_path, sandbox):
    with time_machine.travel(at(3)):
        offered(run := started(tmp_path, mode=Mode.LIVE))
        assert send(run, "curves").status is SendStatus.GATE_CLOSED
    assert (len(run.record().plans), sandbox.buyer.held()) == (1, [])


def test_a_day_that_is_over_is_not_planned_live(tmp_path):
    with pytest.raises(InputError, match="2024-05-15 is over"):
        started(tmp_path, mode=Mode.LIVE)


def test_a_window_without_a_curve_is_left_out_and_named(tmp_path):
    offered(run := started(tmp_path))
    assert offered(run, ["noon"]) == "Offers in 1 of 2 windows. Left out, with no curve: evening."
    assert set(run.store.read("offers", *run.place)["window"]) == {"noon"}
    assert set(run.store.read("curves", *run.place)["window"]) == {"noon"}


def test_offers_for_inputs_that_have_since_changed_are_never_sent(tmp_path, sandbox):
    offered(first := started(tmp_path))
    second = started(tmp_path, sun=1)
    inputs.ingest(first := reopened(first))
    for run in (first, second):
        with pytest.raises(FlexopsError, match="This run has no offer step"):
            send(run, "curves")


def test_overlapping_windows_are_marked_exclusive(tmp_path):
    run = started(tmp_path, windows=[window(12, 14, "down", id="noon"), window(13, 15, "up", id="evening")])
    assert "Only one of evening, noon can be accepted" in offered(run)
    assert set(run.store.read("offers", *run.place)["exclusive_group"]) == {"group-1"}


def test_a_shortfall_in_the_baseline_carries_over_to_its_curves(tmp_path):
    run = started(tmp_path, assets=[car(soc_start=0, soc_end=1, charge_kw=1)])
    assert offered(run) == "Offers in 2 of 2 windows."
    assert run.store.read("shortfalls", *run.place)["amount"].to_list() == pytest.approx([16], abs=1e-4)
