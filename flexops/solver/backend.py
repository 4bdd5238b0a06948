"""What a solver must be able to do."""

from dataclasses import dataclass
from typing import Protocol

from flexops.core.time import Floats
from flexops.solver.linear import Matrices


class InfeasibleError(Exception):
    """No schedule obeys every constraint. Planners turn this into a named cause."""


class OutOfTimeError(Exception):
    """The time limit came before any valid schedule."""


@dataclass(frozen=True)
class Vertex:
    """The optimum of a linear program."""

    x: Floats
    column_duals: Floats
    row_duals: Floats


@dataclass(frozen=True)
class Incumbent:
    """Where a search among integers ended."""

    x: Floats | None
    bound: float


class Backend(Protocol):
    name: str

    def expect_copies(self) -> None:
        """A hint that the program is several copies of one, and is solved only a few times."""

    def release_memory(self) -> None:
        """Keep only the basis, since many other programs are solved before this one is again."""

    def relax(self, lp: Matrices, cost: Floats, seconds: float) -> Vertex:
        """The simplex method on the linear relaxation, from the last basis. The matrix may only grow."""

    def search(
        self, mip: Matrices, cost: Floats, start: Floats | None, gap: float, seconds: float
    ) -> Incumbent:
        """Branch and bound until the best answer is within `gap` of the bound, or time is up."""
