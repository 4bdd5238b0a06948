from datetime import UTC, date, datetime

import pytest

from flexops.examples import DEFAULT_EXAMPLE, write_example
from flexops.report.status import day_status
from flexops.report.stored import StoredDay
from tests.runs import runs, settled


@pytest.mark.slow
@pytest.mark.long
def test_a_replayed_day_of_the_default_example_raises_no_warning(tmp_path):
    write_example(DEFAULT_EXAMPLE, tmp_path)
    run = settled(runs(tmp_path, tmp_path / "out"), date(datetime.now(UTC).year, 5, 12))
    assert run.rows("results")["called_kwh"].item() > 0
    items = day_status(StoredDay(run.store, run.site, run.day), run.clock.now(), replay=True).attention
    assert [item.message for item in items if item.severity != "note"] == []
