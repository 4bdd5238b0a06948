"""What floating-point arithmetic leaves in a number moves no bill, and reaches no BI tool."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

from flexops.pipeline import modelling
from flexops.pipeline.settlement.changes import is_outdated
from flexops.store.views import connect, select, views
from tests.runs import runs, settled
from tests.sites import PAST, battery, fields, home, pv, recorded, reserve, window

pytestmark = pytest.mark.slow

LOSSY = battery(charge_efficiency=0.93, discharge_efficiency=0.97, wear_eur_per_kwh=0.01)
SITE = fields(
    home(pv("sun"), LOSSY, load_kw="load"),
    home(LOSSY, id="twin", load_kw="load"),
    home(id="next door", load_kw=0.1),
    pool={"price": 0.08},
    flexibility={"windows": [window(19, 21, "up")]},
    reserve=reserve(direction="need", up_price=0.4),
    control={"horizon_hours": 6},
)


def replayed(folder, noise=lambda: 0.0):
    """Two like batteries on a flat tariff have many equally cheap plans."""
    rng, hours = np.random.default_rng(0), np.arange(PAST + 48)
    series = {
        "sun": np.where(abs(hours % 24 - 12) < 4, 3.3, -0.0),
        "load": rng.uniform(0.2, 2, len(hours)).round(2),
    }
    series = {name: [value + noise() for value in values.tolist()] for name, values in series.items()}
    site = recorded(folder, SITE, **series, need=rng.choice([0.0, 1.0], len(hours)))
    return settled(runs(site, folder / "out"))


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return replayed(tmp_path_factory.mktemp("clean"))


def noisy(frame):
    numbers = {column.name: column.drop_nulls().to_numpy() for column in frame.select(pl.col(pl.Float64))}
    return [name for name, x in numbers.items() if ((abs(x) < 1e-9) & ((x != 0) | np.signbit(x))).any()]


def test_noise_in_every_series_and_every_simulated_state_moves_no_bill(clean, tmp_path, monkeypatch):
    rng, real = np.random.default_rng(1), modelling.Trace.states_after

    def noise():
        return float(rng.choice([-1e-14, 1e-14]))

    def blurred(trace, period):
        return {
            owner: {name: x + noise() for name, x in own.items()}
            for owner, own in real(trace, period).items()
        }

    monkeypatch.setattr(modelling.Trace, "states_after", blurred)
    run, money = replayed(tmp_path, noise), ("member", "bill_eur", "gain_eur")
    assert run.rows("results")["delivered_kwh"].item() > 1
    assert run.rows("bills")[money].equals(clean.rows("bills")[money])
    assert run.rows("dispatch").equals(clean.rows("dispatch"))


def test_no_table_or_view_of_a_replayed_day_holds_noise_or_a_negative_zero(clean):
    frames = {
        str(file): pl.read_parquet(file.read_bytes()) for file in Path(clean.store.root).rglob("*.parquet")
    }
    with connect(clean.store) as db:
        frames |= {view: select(db, f"FROM {view}") for view in [*views(db), "readings"]}
    assert len(frames["daily_delivery"]) and not is_outdated(clean)
    assert {name: columns for name, frame in frames.items() if (columns := noisy(frame))} == {}
