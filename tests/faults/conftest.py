import shutil
from datetime import date

import pytest

from flexops.core.basis import Mode
from flexops.market.sandbox import serve
from tests.faults.day import SITE
from tests.faults.worker import play
from tests.market.bsp import faulty_line
from tests.runs import reopened, runs
from tests.sites import write_site

FUTURE = date(2099, 6, 11)


@pytest.fixture(scope="session")
def line():
    with faulty_line(None) as running:
        yield running


@pytest.fixture
def sandbox(line, monkeypatch):
    """An empty one, which is the site's market at the end of the line."""
    with serve() as running:
        line.target, line.faults = running.url, []
        for name, value in (running.environment | {"FLEXOPS_BSP_TOKEN": running.token}).items():
            monkeypatch.setenv(name, value)
        yield running


@pytest.fixture(scope="session")
def planned(tmp_path_factory, line):
    folder = tmp_path_factory.mktemp("planned")
    site = write_site(folder / "site", SITE | {"market": {"url": line.url, "timeout_seconds": 6}})
    run = runs(site, folder / "out", Mode.LIVE).day_ahead(FUTURE)
    play(run, "ingest", "offer")
    return run


@pytest.fixture
def run(planned, sandbox, tmp_path):
    """A live run that has its offers, and has sent nothing."""
    return reopened(planned, out=str(shutil.copytree(planned.store.root, tmp_path / "out")))
