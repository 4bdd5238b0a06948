"""Parallel block-coordinate descent with momentum: a large community in subproblems, with every row's price.

Each round starts from the schedule of the one before, carried on a little in the direction in which that
moved. Every round's schedule is valid, so it may stop at any of them. It proves no bound: where commitments
are priced as penalties, the Lagrangian one is too loose to be of use.
"""

import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from flexops.core.time import Floats
from flexops.solver.backend import InfeasibleError, OutOfTimeError
from flexops.solver.compiled import Compiled
from flexops.solver.linear import Linear, Pins, fitted
from flexops.solver.optimiser import EXACT, Effort, Solution, SolveStatus
from flexops.solver.subproblems import Subproblems

SUBPROBLEM_MEMBERS = 17
_MOMENTUM = 0.6
_MOST_ROUNDS = 30


class Descent(Subproblems):
    def __init__(self, program: Compiled, solver: str, alike: Mapping[int, float]) -> None:
        super().__init__(program, solver, alike, SUBPROBLEM_MEMBERS)
        self._is_whole = False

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
        return Solution(x, objective.value(x), np.nan, status, time.monotonic() - began, Pins(), False, duals)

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
