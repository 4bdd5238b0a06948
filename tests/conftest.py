from dataclasses import dataclass

import pytest

from flexops.cli import main
from tests.sites import SOLVERS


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
