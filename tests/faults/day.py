"""A day whose offers are known by hand, and what must be true of it after any fault.

A lossless battery of 5 kW can lower consumption by 5 kWh in any one hour, so each window's top step is that.
"""

import json
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from tests.faults.worker import play
from tests.sites import battery, fields, home, reserve, window

WINDOWS = [window(hour, hour + 1, "up") for hour in (6, 12, 18)]
SITE = fields(
    home(battery(capacity_kwh=40, wear_eur_per_kwh=0.01), load_kw=6),
    flexibility={"windows": WINDOWS, "tolerance_kw": 5},
    reserve=reserve(),
)
TOPS = {"up-6": 5, "up-12": 5, "up-18": 5}


@contextmanager
def worker(run, fault, first="baseline", last="submit_reserve"):
    command = [
        sys.executable,
        "-B",
        "-m",
        "tests.faults.worker",
        json.dumps(run.key.model_dump(mode="json")),
        fault,
        first,
        last,
    ]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def anew(run):
    """Another run of the same day."""
    return run.runs.day_ahead(run.day)


def tops(book):
    return {offer.window: offer.steps[-1].energy_kwh for offer in book.offers}


def assert_whole_tables(run):
    files = list(Path(run.store.root).rglob("*.parquet"))
    assert files
    assert all(pl.read_parquet(file).width for file in files)


def assert_sold_once(run, sandbox):
    held = sandbox.buyer.held()
    assert [(one.book.product, one.revision) for one in held] == [("curves", 1), ("reserve", 1)]
    assert tops(held[0].book) == TOPS
    receipts = run.store.read("receipts", *run.place)
    assert receipts["status", "receipt_id"].rows() == [("accepted", one.receipt.receipt_id) for one in held]
    assert (
        dict(run.store.read("offers", *run.place).group_by("window").agg(pl.max("energy_kwh")).rows()) == TOPS
    )
    assert_whole_tables(run)


def assert_recovers(run, sandbox, first):
    """Airflow tries the failed step again, and goes on from there."""
    assert_whole_tables(run)
    play(run, first)
    assert_sold_once(run, sandbox)
