import os
import tempfile
from dataclasses import dataclass

import pytest
from platformdirs import user_cache_path

from flexops.cli import main
from tests.sites import SOLVERS


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory(prefix="flexops-cache-")
        config.add_cleanup(cache.cleanup)
        os.environ.setdefault("UV_CACHE_DIR", str(user_cache_path("uv")))
        os.environ["XDG_CACHE_HOME"] = cache.name
    config.addinivalue_line("markers", "cbc: runs CBC; `make test-cbc` runs these on another build of it")


def pytest_itemcollected(item):
    if hasattr(item, "callspec") and item.callspec.params.get("solver") == "cbc":
        item.add_marker("cbc")


def fail_a_skip_in_ci(report):
    """CI installs all that the tests need, so a skip there hides a test that never runs."""
    if os.environ.get("CI") == "true" and report.skipped and not hasattr(report, "wasxfail"):
        path, line, reason = report.longrepr
        report.outcome, report.longrepr = "failed", f"CI may not skip a test. {path}:{line}: {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return fail_a_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return fail_a_skip_in_ci((yield))


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture(params=SOLVERS)
def solver(request):
    return request.param


@pytest.fixture
def flexops(capsys):
    """Runs the command line in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return Outcome(stopped.value.code, *capsys.readouterr())

    return run
