import numpy as np
import pytest
import time_machine

from flexops.core.basis import Mode
from flexops.core.errors import InputError
from flexops.pipeline.day_ahead.plan_day import plan_day
from flexops.pipeline.freshness import stale_files
from flexops.report.status import day_status
from flexops.report.stored import StoredDay
from tests.runs import runs
from tests.sites import DAY, PAST, at, fields, home, recorded, window


@pytest.mark.slow
@pytest.mark.parametrize(
    ("known", "hours", "end"),
    [
        ("after", PAST - 24, None),
        ("after", 24, "2024-05-09 00:00"),
        ("ahead", PAST + 24, None),
        ("ahead", PAST, "2024-05-15 00:00"),
        ("ahead", 48, "2024-05-10 00:00"),
    ],
)
def test_files_are_called_too_old_just_when_the_day_cannot_be_planned(tmp_path, known, hours, end):
    site = fields(home(load_kw="load"), repair={"max_age_days": 3})
    own = runs(recorded(tmp_path, site, {"known": known}, load=1 + np.arange(hours) % 3), tmp_path / "out")
    found = list(stale_files(own.site, own.site.planning_time(DAY)))
    if end:
        assert found == [f"series.csv has no load after {end}, which is too old to run on."]
        with pytest.raises(InputError):
            plan_day(own.day_ahead(DAY), "validate")
    else:
        assert found == []
        plan_day(own.day_ahead(DAY), "validate")


def test_a_misspelt_heading_is_named_at_the_start_and_the_day_that_fails_on_it_has_missed_its_gate(tmp_path):
    site = fields(home(load_kw="load"), flexibility={"windows": [window(18, 19, "up")]})
    own = runs(recorded(tmp_path, site, lode=np.ones(PAST)), tmp_path / "out", Mode.LIVE)
    (cause,) = stale_files(own.site, own.site.planning_time(DAY))
    assert cause == "No source has values for load. Check the files' headings."
    with time_machine.travel(own.site.planning_time(DAY)), pytest.raises(InputError):
        plan_day(run := own.day_ahead(DAY), "ingest")
    status = day_status(StoredDay(run.store, run.site, DAY), at(0))
    assert (status.offer, status.stage) == ("missed the gate", "failed validation")
    assert any("lode" in item.message for item in status.attention)
