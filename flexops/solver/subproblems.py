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
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import numpy as np
from scipy import sparse

from flexops.core.garbage import hand_back_memory
from flexops.core.time import Floats
from flexops.solver.backend import InfeasibleError, OutOfTimeError
from flexops.solver.compiled import NOBODY, Compiled
from flexops.solver.linear import Indices, Linear, Matrices, Pins, fitted
from flexops.solver.optimiser import EXACT, Effort, Optimiser, Solution, SolveStatus, status_of

T = TypeVar("T")
R = TypeVar("R")

# For each subproblem with integer columns. It searches for longer only while it has no schedule at all.
_SEARCH_SECONDS = 3

_PRICING_MEMBERS = 8
_ROUNDS = 4
_STALLED = 0.6

_MOMENTUM = 0.6
_MOST_ROUNDS = 30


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

    MEMBERS_EACH: ClassVar[int]

    def __init__(self, program: Compiled, solver: str, alike: Mapping[int, float]) -> None:
        """`alike` has each member's number and size, in an order in which neighbours resemble each other."""
        super().__init__(program, solver)
        self._alike = alike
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
        lowest, highest = np.full((2, lp.rows), NOBODY)
        filled = np.diff(lp.matrix.indptr) > 0
        for edge, reduce in ((lowest, np.minimum), (highest, np.maximum)):
            edge[filled] = reduce.reduceat(member[lp.matrix.indices], lp.matrix.indptr[:-1][filled])
        self._binding = np.isfinite(lp.row_lower) | np.isfinite(lp.row_upper)
        self._shared, self._member_of_row = self._binding & (lowest != highest), highest
        self._links = (sparse.diags_array(self._shared.astype(float)) @ lp.matrix).tocsc()

        choices, links = self.program.choices, self._links
        sides = np.array([choices.first, choices.second])[:, choices.row >= 0]
        self._meter_rows = np.unique(links.indices[links.indptr[sides]], axis=1)
        """For each tariff and period, the row of its imports above the row of its exports."""

        count = -(-len(members) // self.MEMBERS_EACH)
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
        hand_back_memory()

    def _part_of(self, some: Sequence[int], *, shared: bool = False) -> Part:
        columns = np.flatnonzero(np.isin(self.program.member_of_column, some))
        rows = np.flatnonzero(
            np.where(self._shared, shared, self._binding & np.isin(self._member_of_row, some))
        )
        optimiser = Optimiser(self.program.part(columns, rows), self.backend.name)
        return Part(columns.astype(np.int32), rows.astype(np.int32), optimiser)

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
            optimiser, rows = subproblem.optimiser, subproblem.rows
            part = optimiser.program.matrices
            lower = np.append(lp.row_lower[rows] - others[rows], part.row_lower[len(rows) :])
            upper = np.append(lp.row_upper[rows] - others[rows], part.row_upper[len(rows) :])
            optimiser.program.matrices = replace(part, row_lower=lower, row_upper=upper)
            effort = Effort(self._left, _SEARCH_SECONDS if part.integer.any() else 0, relative_gap=0.001)
            objective = Linear.of(weights * cost[subproblem.columns])
            found = optimiser.minimise(objective, effort, subproblem.own(pins))
            optimiser.release_memory()
            return found.x, found.duals

        x, prices = np.zeros(lp.columns), np.zeros(lp.rows)
        answers = in_parallel(lambda pair: solve(*pair), self._subproblems)
        for (subproblem, weights), (found, duals) in zip(self._subproblems, answers, strict=True):
            share = 1 / weights.max()
            x[subproblem.columns] += share * weights * found
            prices[subproblem.rows] += share * duals[: len(subproblem.rows)]

        del answers
        hand_back_memory()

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


class Decomposition(Subproblems):
    """Lagrangian decomposition, to a proven gap.

    A round of subproblems also gives prices for the shared rows. At those, each member's own best schedule is
    a small program, and together these prove a bound (Lagrangian relaxation). If a gap remains, the next
    round starts from those schedules: each subproblem then sees what the last prices got wrong, and corrects
    it.
    """

    MEMBERS_EACH = 32

    def __init__(self, program: Compiled, solver: str, alike: Sequence[int]) -> None:
        """`alike` lists the members' numbers so that neighbours resemble each other."""
        super().__init__(program, solver, dict.fromkeys(alike, 1.0))

    def minimise(
        self, objective: Linear, effort: Effort, pins: Pins | None = None, hint: Floats | None = None
    ) -> Solution:
        began = time.monotonic()
        try:
            x, bound, allowed = self._rounds(
                objective, effort, pins or Pins(), self._anchor if hint is None else hint
            )
        except InfeasibleError:
            # A member that has no schedule fails here at once. Otherwise only the whole program can say.
            self._lagrangian_bound(np.zeros(self._lp.columns), np.zeros(self._lp.rows), pins or Pins())
            return super().minimise(objective, replace(effort, seconds=self._left), pins, hint)
        value = objective.value(x)
        status = status_of(value - bound, allowed)
        return Solution(
            x, value, min(bound, value), status, time.monotonic() - began, Pins, False, np.empty(0)
        )

    def _rounds(
        self, objective: Linear, effort: Effort, pins: Pins, anchor: Floats
    ) -> tuple[Floats, float, float]:
        self._begin(effort.seconds)
        cost, constant = objective.coefficients(self._lp.columns), float(objective.constant.sum())
        anchor, best, bound, gap = fitted(anchor, self._lp.columns), None, -np.inf, np.inf
        try:
            for _ in range(_ROUNDS):
                try:
                    x, prices = self._round(cost, anchor, pins)
                except InfeasibleError:
                    if best is None:
                        raise
                    # The correction was too large for a subproblem. From a valid schedule, none is needed.
                    anchor = (anchor + best) / 2
                    continue
                best = x if best is None or cost @ x < cost @ best else best
                allowed = max(EXACT, effort.gap, effort.relative_gap * abs(objective.value(best)))
                if objective.value(best) - bound > allowed:
                    least, anchor = self._lagrangian_bound(cost, prices, pins)
                    bound = max(bound, least + constant)
                before, gap = gap, objective.value(best) - bound
                # What stays after a correction is mostly the either/or choices' own gap.
                if gap <= allowed or gap > _STALLED * before:
                    break
        except OutOfTimeError:
            if best is None:
                raise
        assert best is not None
        return best, bound, allowed

    def _split(self) -> None:
        super()._split()
        some = np.array_split(np.arange(len(self._alike)), -(-len(self._alike) // _PRICING_MEMBERS))
        self._batches = [self._part_of(few.tolist()) for few in some]

    def _lagrangian_bound(self, cost: Floats, prices: Floats, pins: Pins) -> tuple[float, Floats]:
        """What no schedule can beat, whatever the prices; and what each member does at them."""
        edge = np.where(prices > 0, self._lp.row_lower, self._lp.row_upper)
        prices = np.where(self._shared & np.isfinite(edge), prices, 0)
        priced = cost - prices @ self._links

        x = np.zeros(self._lp.columns)

        def respond(part: Part) -> None:
            if len(part.columns):
                x[part.columns] = part.optimiser.relax(
                    Linear.of(priced[part.columns]), self._left, part.own(pins)
                )
                part.optimiser.release_memory()

        in_parallel(respond, self._batches)
        with suppress(InfeasibleError):
            respond(self._community)
            return float(priced @ x + prices @ np.nan_to_num(edge, posinf=0, neginf=0)), x
        return -np.inf, x


class Descent(Subproblems):
    """Parallel block-coordinate descent with momentum, with every row's price.

    Each round starts from the schedule of the one before, carried on a little in the direction in which that
    moved. Every round's schedule is valid, so it may stop at any of them. It proves no bound: where
    commitments are priced as penalties, the Lagrangian one is too loose to be of use.
    """

    MEMBERS_EACH = 17
    _is_whole = False

    def minimise(
        self, objective: Linear, effort: Effort, pins: Pins | None = None, hint: Floats | None = None
    ) -> Solution:
        """It stops once a round gains less than the effort's gap."""
        began, pins = time.monotonic(), pins or Pins()
        self._begin(effort.seconds)
        try:
            x, duals, status = self._descend(objective, effort, pins)
        except InfeasibleError:
            # A member that has no schedule fails here at once. Otherwise only the whole program can say.
            for number in self._alike:
                alone = self._part_of([number])
                if len(alone.columns):
                    alone.optimiser.duals(
                        Linear.of(np.zeros(len(alone.columns))), self._left, alone.own(pins)
                    )
            self._is_whole = True
            return super().minimise(objective, replace(effort, seconds=self._left), pins, hint)
        return Solution(x, objective.value(x), np.nan, status, time.monotonic() - began, Pins, False, duals)

    def duals(self, objective: Linear, seconds: float, pins: Pins) -> Floats:
        if self._is_whole:
            return super().duals(objective, seconds, pins)
        self._begin(seconds)
        return self._round(objective.coefficients(self._lp.columns), self._best, pins)[1]

    def _split(self) -> None:
        super()._split()
        for subproblem, _ in self._subproblems:
            subproblem.optimiser.backend.expect_copies()

    def _descend(self, objective: Linear, effort: Effort, pins: Pins) -> tuple[Floats, Floats, SolveStatus]:
        cost = objective.coefficients(self._lp.columns)
        self._best, duals = self._round(cost, fitted(self._anchor, self._lp.columns), pins)
        allowed = max(EXACT, effort.gap, effort.relative_gap * abs(objective.value(self._best)))
        last_move = np.zeros(len(cost))
        for _ in range(_MOST_ROUNDS if np.isfinite(allowed) else 0):
            try:
                x, prices = self._round(cost, self._best + _MOMENTUM * last_move, pins)
            except InfeasibleError:
                x, prices = self._best, duals
            except OutOfTimeError:
                return self._best, duals, SolveStatus.TIME_LIMIT
            gain, had_momentum = cost @ (self._best - x), last_move.any()
            last_move = x - self._best if gain > allowed else np.zeros(len(cost))
            if gain > 0:
                self._best, duals = x, prices
            # Momentum may overshoot, so only a round without any shows that little is left.
            if gain <= allowed and not had_momentum:
                break
        return self._best, duals, SolveStatus.UNPROVEN
