import subprocess

import pytest

from flexops.deploy.home import AIRFLOW, Home
from tests.dags.test_dag import in_airflow
from tests.sites import battery, fields, home, write_site

pytestmark = [pytest.mark.slow, pytest.mark.lengthy]

SCRIPT = """
import pendulum
from airflow.serialization.encoders import coerce_to_core_timetable
from airflow.timetables.base import TimeRestriction

dag = bag.dags["lead_time.weekly"]
span = TimeRestriction(pendulum.parse("2024-03-25"), pendulum.parse("2024-04-08"), catchup=True)
timetable, last, ticks = coerce_to_core_timetable(dag.timetable), None, []
while info := timetable.next_dagrun_info(last_automated_data_interval=last, restriction=span):
    last = info.data_interval
    ticks.append(info.run_after.in_timezone("UTC").format("MM-DD HH:mm"))

def outcome(**run):
    return {ti.task_id: [ti.state, ti.try_number] for ti in dag.test(**run).get_task_instances()}

result = {
    "ticks": ticks,
    "unscheduled": bag.dags["lead_time.plain"].schedule is None,
    "tasks": {t.task_id: [t.pool, t.priority_weight < 0, bool(t.doc_md)] for t in dag.tasks},
    "friday": outcome(logical_date=pendulum.parse("2024-05-17T08:00Z")),
    "asked": outcome(run_conf={"at": "2024-06-01T07:00"}),
    "split": outcome(run_conf={"at": "2024-06-02T07:05"}),
}"""


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tmp_path_factory.mktemp("study")


@pytest.fixture(scope="module")
def ran(root):
    study = {"day": "wednesday", "at": "19:00", "powers_kw": [1], "durations_h": [1], "leads_h": [0, 1]}
    site = fields(home(battery(), load_kw=10), timezone="Europe/Berlin")
    write_site(root / "sites/plain", site | {"name": "plain"})
    write_site(root / "sites/weekly", site | {"name": "weekly", "lead_time": study})
    airflow = Home(root)
    airflow.configure(root / "sites", root / "out", {})
    subprocess.run([*AIRFLOW, "db", "migrate"], env=airflow.environment({}), check=True, capture_output=True)
    return in_airflow(airflow, SCRIPT)


def test_only_a_site_that_asks_is_studied_weekly_and_on_its_own_clock(ran):
    assert (ran["ticks"], ran["unscheduled"]) == (["03-27 18:00", "04-03 17:00"], True)


def test_the_sweep_waits_for_a_solver_slot_behind_all_other_work(ran):
    other = ["default_pool", True, True]
    assert ran["tasks"] == {"start": other, "sweep": ["solver", True, True], "report": other}


def test_a_run_writes_the_page_for_the_time_asked_or_else_the_latest_weekly_one(ran, root):
    assert ran["friday"]["report"] == ran["asked"]["report"] == ["success", 1]
    pages = sorted((root / "out/reports/site=weekly").glob("*/*"))
    assert [page.parts[-2:] for page in pages] == [
        ("day=2024-05-15", "lead_time-1900.html"),
        ("day=2024-06-01", "lead_time-0700.html"),
    ]
    assert "2 of 2 can be met" in pages[0].read_text()


def test_a_time_inside_a_period_fails_with_no_retry(ran):
    assert ran["split"]["sweep"] == ["failed", 1]
