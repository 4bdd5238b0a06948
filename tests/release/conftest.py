import json
import shutil
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import polars as pl
import pytest

from tests.sites import shared

HERE = Path(__file__).parent
RELEASES = sorted(file.parent.name for file in HERE.glob("*/interface.json"))


@dataclass(frozen=True)
class Release:
    """A copy of what a release left: its `site` and its `store`, with one settled day."""

    folder: Path

    @property
    def site(self):
        return self.folder / "site"

    @property
    def store(self):
        return self.folder / "store"

    @property
    def name(self):
        return next(self.store.glob("bills/site=*")).name.removeprefix("site=")

    @property
    def day(self):
        return date.fromisoformat(next(self.store.glob("bills/*/day=*")).name.removeprefix("day="))

    def json(self, name):
        return json.loads((self.folder / f"{name}.json").read_text())

    def rows(self, table, day=None, store=None):
        """As the files have them, read without flexops."""
        folder = (store or self.store) / table / f"site={self.name}" / f"day={day or self.day}"
        return pl.concat(pl.read_parquet(file, hive_partitioning=False) for file in sorted(folder.iterdir()))


def copied(source, tmp_path):
    folder = shutil.copytree(source, tmp_path / "release", copy_function=shutil.copyfile)
    for each in (folder, *folder.rglob("*")):
        each.chmod(0o700)
    return Release(folder)


@pytest.fixture(params=RELEASES)
def release(request, tmp_path):
    return copied(HERE / request.param, tmp_path)


@pytest.fixture(params=RELEASES)
def reference(request, tmp_path):
    """A release's larger day, which is listed in another layout."""
    return copied(shared(f"released/{request.param}"), tmp_path)


@pytest.fixture(params=[*RELEASES, *(f"released/{name}" for name in RELEASES)])
def any_release(request, tmp_path):
    if request.param not in RELEASES:
        return copied(shared(request.param), tmp_path)
    return copied(HERE / request.param, tmp_path)
