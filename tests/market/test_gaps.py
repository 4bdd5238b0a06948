import numpy as np
import polars as pl
import pytest

import flexops
from tests.sites import DAY, PAST, battery, fields, home, recorded, reserve

pytestmark = pytest.mark.slow


def test_a_replay_is_provisional_where_it_cleared_on_a_gap(tmp_path):
    """The system needs up at noon alone, so the down price is never used."""
    series = {
        name: np.full(PAST + 48, value) for name, value in {"up": 0.9, "down": 0.01, "need": 0.0}.items()
    }
    series["need"][PAST + 12] = 1
    for name, hour in {"up": 12, "down": 12, "need": 15}.items():
        series[name][PAST + hour] = np.nan
    terms = reserve(up_price="up", down_price="down", direction="need", baseline="gate")
    site = fields(home(battery(capacity_kwh=100)), reserve=terms, control={"horizon_hours": 3})
    folder = recorded(tmp_path / "site", site, **{k: pl.Series(v).fill_nan(None) for k, v in series.items()})
    result = flexops.backtest(folder, DAY, DAY, strategies="firm")
    assert result.results["called_kwh"].item() > 0
    assert "prices are forecast (need, up)" in result.flags.filter(kind="provisional")["message"].item()
