import os

import psutil
import pytest
import yaml

from flexops.deploy.controllers import controlling
from flexops.plant.status import load_status
from tests.plant.live import soon
from tests.sites import fields, home


def controllers():
    children = (one for one in psutil.Process().children() if one.status() != psutil.STATUS_ZOMBIE)
    return [one for one in children if "control" in one.cmdline()]


@pytest.mark.slow
@pytest.mark.lengthy
def test_each_linked_site_gets_a_controller_that_is_started_again_and_stopped_in_good_order(tmp_path):
    control = {"link": {"type": "http"}, "state": {"path": "state.csv"}, "cycle_seconds": 0.2}
    for name, site in {
        "linked": fields(home(), control=control),
        "plain": fields(home(), name="plain"),
    }.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "site.yaml").write_text(yaml.safe_dump(site))
    out = tmp_path / "out"
    environment = {name: value for name, value in os.environ.items() if name != "AIRFLOW_HOME"}
    with controlling(tmp_path, out, environment, tmp_path / "control.log"):
        (first,) = controllers()
        first.kill()
        soon(lambda: load_status(out, "test"))
        assert controllers() != [first]
    assert load_status(out, "test").has_stopped and not controllers()
