"""What floating-point arithmetic leaves of zero reaches no BI tool."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

from flexops.pipeline.settlement.closing import is_outdated
from flexops.store.views import connect, select, views
from tests.runs import runs, settled
from tests.sites import battery, fields, home, hourly, pv, window, write_site

pytestmark = pytest.mark.slow

LOSSY = battery(charge_efficiency=0.93, discharge_efficiency=0.97, wear_eur_per_kwh=0.01)
SITE = fields(
    home(pv("sun"), LOSSY, load_kw=0.7),
    home(id="next door", load_kw=0.1),
    pool={"price": 0.08},
    flexibility={"windows": [window(19, 21, "up")]},
    control={"horizon_hours": 6},
)


def noisy(frame):
    numbers = {column.name: column.drop_nulls().to_numpy() for column in frame.select(pl.col(pl.Float64))}
    return [name for name, x in numbers.items() if ((abs(x) < 1e-9) & ((x != 0) | np.signbit(x))).any()]


def test_no_table_or_view_of_a_replayed_day_holds_noise_or_a_negative_zero(tmp_path):
    folder = write_site(tmp_path / "site", SITE, sun=hourly(-0.0, h8_16=3.3, h17=1e-15))
    run = settled(runs(folder, tmp_path / "out"))
    frames = {
        str(file): pl.read_parquet(file.read_bytes()) for file in Path(run.store.root).rglob("*.parquet")
    }
    with connect(run.store) as db:
        frames |= {view: select(db, f"FROM {view}") for view in [*views(db), "readings"]}
    assert noisy(run.rows("inputs")), "flexops itself must get back what it wrote"
    assert len(frames["daily_delivery"]) and not is_outdated(run)
    assert {name: columns for name, frame in frames.items() if (columns := noisy(frame))} == {}
