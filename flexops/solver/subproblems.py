"""A large community's program, cut into subproblems of a few members each.

One program's work grows with the square of its members. So they are dealt into subproblems with a similar
mix, and each is solved as if the whole community changed its schedule in the same way. Every such answer
obeys the shared rows, so their mean does too, and in that mean each subproblem makes only its own change.
That is one round. Its work grows in line with the members, and each small program is re-solved warm.
"""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from flexops.core.time import Floats
from flexops.solver.backend import InfeasibleError
from flexops.solver.compiled import NOBODY, Compiled
from flexops.solver.linear import Indices, Linear, Matrices, Pins
from flexops.solver.optimiser import Effort, Optimiser

T = TypeVar("T")
R = TypeVar("R")

# For each subproblem with integer columns. It searches for longer only while it has no schedule at all.
_SEARCH_SECONDS = 3


@dataclass(frozen=True)
class Part:
    """Some of the program's columns and rows, with a solver of their own."""

    columns: Indices
    rows: Indices
    optimiser: Optimiser

    def own(self, pins: Pins) -> Pins:
        return Pins(_among(self.columns, pins.columns), _among(self.rows, pins.rows))


class Subproblems(Optimiser):
    """What the methods that work in rounds have in common."""

    def __init__(self, program: Compiled, solver: str, alike: Mapping[int, float], members_each: int) -> None:
        """`alike` has each member's number and size, in an order in which neighbours resemble each other."""
        super().__init__(program, solver)
        self._alike, self._members_each = alike, members_each
        self._lp = Matrices()
        self._anchor = np.empty(0)

    def start_near(self, pins: Pins) -> None:
        self._anchor = np.zeros(self.program.matrices.columns)
        self._anchor[list(pins.columns)] = list(pins.columns.values())

    @property
    def _left(self) -> float:
        return self._deadline - time.monotonic()

    def _begin(self, seconds: float) -> None:
        self._deadline = time.monotonic() + seconds
        if self._lp is not self.program.matrices:
            self._split()

    def _split(self) -> None:
        lp, member = self.program.matrices, self.program.member_of_column
        self._lp, members = lp, list(self._alike)
        lowest, highest, filled = (
            np.full(lp.rows, NOBODY),
            np.full(lp.rows, NOBODY),
            np.diff(lp.matrix.indptr) > 0,
        )
        for edge, reduce in ((lowest, np.minimum), (highest, np.maximum)):
            edge[filled] = reduce.reduceat(member[lp.matrix.indices], lp.matrix.indptr[:-1][filled])
        self._binding = np.isfinite(lp.row_lower) | np.isfinite(lp.row_upper)
        self._shared, self._member_of_row = self._binding & (lowest != highest), highest
        self._links = (sparse.diags_array(self._shared.astype(float)) @ lp.matrix).tocsc()

        choices, links = self.program.choices, self._links
        sides = np.array([choices.first, choices.second])[:, choices.row >= 0]
        self._meter_rows = np.unique(links.indices[links.indptr[sides]], axis=1)
        """For each tariff and period, the row of its imports above the row of its exports."""

        count = -(-len(members) // self._members_each)
        self._subproblems = []
        for dealt in (members[i::count] for i in range(count)):
            subproblem = self._part_of([NOBODY, *dealt], shared=True)
            weight = sum(self._alike.values()) / sum(self._alike[number] for number in dealt)
            weights = np.where(member[subproblem.columns] == NOBODY, 1, weight)
            program = subproblem.optimiser.program
            rows = np.repeat(self._shared[subproblem.rows], np.diff(program.matrices.matrix.indptr))
            program.matrices.matrix.data[rows] *= weights[program.matrices.matrix.indices[rows]]
            self._subproblems.append((subproblem, weights))
        self._community = self._part_of([NOBODY])

    def _part_of(self, some: Sequence[int], *, shared: bool = False) -> Part:
        columns = np.flatnonzero(np.isin(self.program.member_of_column, some))
        rows = np.flatnonzero(
            np.where(self._shared, shared, self._binding & np.isin(self._member_of_row, some))
        )
        return Part(columns, rows, Optimiser(self.program.part(columns, rows), self.backend.name))

    def _round(self, cost: Floats, anchor: Floats, pins: Pins) -> tuple[Floats, Floats]:
        """A valid schedule from the subproblems' changes to the anchor, and each row's price.

        A member's row has its subproblem's, and a shared row the mean of them all.
        """
        lp, own = self._lp, self.program.member_of_column == NOBODY
        anchor = np.where(own, 0, anchor)
        everyone = self._links @ anchor

        def solve(subproblem: Part, weights: Floats) -> tuple[Floats, Floats]:
            others = everyone - self._links[:, subproblem.columns] @ (weights * anchor[subproblem.columns])
            # A subproblem that imports more than its share would leave the others a negative import, and
            # could then not cut its own. Adding the same to their import and export changes no net power.
            others[self._meter_rows] -= others[self._meter_rows].max(axis=0).clip(min=0)
            others = others[subproblem.rows]
            program, count = subproblem.optimiser.program, len(subproblem.rows)
            bounds = {
                side: np.append(
                    getattr(lp, side)[subproblem.rows] - others, getattr(program.matrices, side)[count:]
                )
                for side in ("row_lower", "row_upper")
            }
            program.matrices = replace(program.matrices, **bounds)
            effort = Effort(
                self._left, _SEARCH_SECONDS if program.matrices.integer.any() else 0, relative_gap=0.001
            )
            found = subproblem.optimiser.minimise(
                Linear.of(weights * cost[subproblem.columns]), effort, subproblem.own(pins)
            )
            subproblem.optimiser.backend.release_memory()
            return found.x, found.duals

        x, prices = np.zeros(lp.columns), np.zeros(lp.rows)
        for (subproblem, weights), (found, duals) in zip(
            self._subproblems, in_parallel(lambda pair: solve(*pair), self._subproblems), strict=True
        ):
            share = 1 / weights.max()
            x[subproblem.columns] += share * weights * found
            prices[subproblem.rows] += share * duals[: len(subproblem.rows)]

        # One subproblem's surplus can still meet another's need.
        columns = self._community.columns
        rows = np.union1d(self._community.rows, np.flatnonzero(self._shared))
        joint = Optimiser(self.program.part(columns, rows, x), self.backend.name)
        try:
            x[columns] = joint.minimise(
                Linear.of(cost[columns]), Effort(self._left, 0), self._community.own(pins)
            ).x
        except InfeasibleError:
            # Only rounding can cause this, and then the mean stands, unless it blends on with off.
            if lp.integer[columns].any():
                raise
        return x, prices


def _among(kept: Indices, values: Mapping[int, float]) -> dict[int, float]:
    """The values of those that are kept, by their place among them."""
    places = zip(np.searchsorted(kept, list(values)).tolist(), values.items(), strict=True)
    return {i: value for i, (index, value) in places if i < len(kept) and kept[i] == index}


def in_parallel(solve: Callable[[T], R], parts: Sequence[T]) -> list[R]:
    # Threads do, since both solvers run outside Python's lock.
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        return list(threads.map(solve, parts))
