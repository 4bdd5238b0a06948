from datetime import UTC, date, datetime
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest

from flexops.orchestration.occasion import Occasion

# 09:00 on 2 June in Auckland.
TICK = datetime(2025, 6, 1, 21, tzinfo=UTC)
LATER = datetime(2025, 8, 1, tzinfo=UTC)


@pytest.mark.parametrize(
    ("run_type", "logical_date", "conf", "expected"),
    [
        ("scheduled", TICK, {}, Occasion(date(2025, 6, 3), "live")),
        ("backfill", TICK, {"rehearse": True, "day": "2030-01-01"}, Occasion(date(2025, 6, 3), "replay")),
        ("manual", None, None, Occasion(date(2025, 8, 2), "live")),
        ("manual", None, {"day": None, "rehearse": True}, Occasion(date(2025, 8, 2), "rehearsal")),
        ("manual", TICK, {"day": "2025-09-09", "rehearse": False}, Occasion(date(2025, 9, 9), "live")),
    ],
)
def test_a_run_is_for_the_next_local_day_unless_asked_and_backfills_only_replay(
    run_type, logical_date, conf, expected
):
    run = SimpleNamespace(run_type=run_type, logical_date=logical_date, run_after=LATER, conf=conf)
    assert Occasion.day_ahead(run, ZoneInfo("Pacific/Auckland")) == expected
