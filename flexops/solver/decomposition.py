"""Lagrangian decomposition: a large community in subproblems, to a proven gap.

A round of subproblems also gives prices for the shared rows. At those, each member's own best schedule is a
small program, and together these prove a bound (Lagrangian relaxation). If a gap remains, the next round
starts from those schedules: each subproblem then sees what the last prices got wrong, and corrects it.
"""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from flexops.core.time import Floats
from flexops.solver.backend import InfeasibleError, OutOfTimeError
from flexops.solver.compiled import Compiled
from flexops.solver.linear import Linear, Pins, fitted
from flexops.solver.optimiser import EXACT, Effort, Solution, status_of
from flexops.solver.subproblems import Part, Subproblems, in_parallel

SUBPROBLEM_MEMBERS = 32
_PRICING_MEMBERS = 8
_ROUNDS = 4
_STALLED = 0.6


class Decomposition(Subproblems):
    def __init__(self, program: Compiled, solver: str, alike: Sequence[int]) -> None:
        """`alike` lists the members' numbers so that neighbours resemble each other."""
        super().__init__(program, solver, dict.fromkeys(alike, 1.0), SUBPROBLEM_MEMBERS)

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
            x, value, min(bound, value), status, time.monotonic() - began, Pins(), False, np.empty(0)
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
                part.optimiser.backend.release_memory()

        in_parallel(respond, self._batches)
        with suppress(InfeasibleError):
            respond(self._community)
            return float(priced @ x + prices @ np.nan_to_num(edge, posinf=0, neginf=0)), x
        return -np.inf, x
