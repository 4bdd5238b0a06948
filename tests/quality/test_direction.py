import re

import numpy as np
import pytest

from flexops.pipeline.day_ahead.inputs import ingest, validate
from tests.runs import runs
from tests.sites import DAY, PAST, battery, fields, home, recorded, reserve

pytestmark = pytest.mark.slow


def checked(tmp_path, direction, **series):
    site = fields(home(battery()), reserve=reserve(up_price="up", direction=direction))
    series = {"up": [0.05, 0.08, 0.3]} | series
    folder = recorded(tmp_path / "site", site, **{k: np.resize(v, PAST + 24) for k, v in series.items()})
    ingest(run := runs(folder, tmp_path / "out").day_ahead(DAY))
    return validate(run).warnings


def test_a_price_named_as_the_direction_is_warned_of_before_any_of_the_day_is_known(tmp_path):
    cause = r"site.yaml line \d+: reserve.direction names the series up, .* It is also reserve.up_price\."
    assert re.search(cause, "\n".join(checked(tmp_path, "up")))


@pytest.mark.parametrize(
    ("direction", "values"),
    [("need", [0]), ("need", [1, 0.4, 0, -1, -0.2, 0.6]), ({"series": "need", "scale": -0.5}, [2, 0, -2])],
)
def test_a_quiet_week_means_of_minutes_and_a_scaled_series_are_directions(tmp_path, direction, values):
    assert checked(tmp_path, direction, need=values) == []
