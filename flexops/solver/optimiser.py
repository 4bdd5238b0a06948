"""Cut-and-branch: a schedule that obeys every either/or, and a proven bound on how much better one could be.

Each stage runs only if the one before leaves a gap:

1. relax: solve the linear relaxation, warm, and add cutting planes against what clashes;
2. dive: a diving heuristic, which decides the clashes that remain, a batch at a time;
3. search: branch and bound on the integer columns, and on the choices that have ever clashed.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial

import numpy as np

from flexops.core.time import Floats
from flexops.solver.backend import Backend, InfeasibleError, OutOfTimeError, Vertex
from flexops.solver.cbc import Cbc
from flexops.solver.compiled import Compiled
from flexops.solver.highs import Highs
from flexops.solver.linear import Indices, Linear, Matrices, Pins

BACKENDS: dict[str, type[Backend]] = {"highs": Highs, "cbc": Cbc}

EXACT = 1e-6
"""A gap this small, in the objective's unit, is rounding."""

# Solvers' tolerances are absolute, and prices differ in the fifth decimal.
_SCALE = 1000
_DUAL_ZERO = 1e-6
_CUT_ROUNDS = 6
_DIVE_BATCH = 25
_PRICING_GAIN = 0.01


class SolveStatus(StrEnum):
    OPTIMAL = "optimal"
    WITHIN_GAP = "within_gap"
    TIME_LIMIT = "time_limit"
    UNPROVEN = "unproven"


def status_of(gap: float, allowed: float) -> SolveStatus:
    if gap <= EXACT:
        return SolveStatus.OPTIMAL
    return SolveStatus.WITHIN_GAP if gap <= allowed else SolveStatus.TIME_LIMIT


@dataclass(frozen=True)
class Effort:
    """When a solve may stop."""

    seconds: float
    search_seconds: float = np.inf
    """The part of `seconds` for branching, once there is a valid schedule to fall back on."""
    gap: float = 0
    relative_gap: float = 0


@dataclass(frozen=True)
class Solution:
    x: Floats
    value: float
    bound: float
    """No valid schedule does better."""
    status: SolveStatus
    seconds: float
    ties: Callable[[], Pins]
    """Under these pins, every schedule is exactly as good as this one."""
    has_all_ties: bool
    """Whether no other schedule is."""
    duals: Floats
    """The relaxation's price for each row."""


@dataclass(frozen=True)
class _Answer:
    vertex: Vertex
    pins: Pins
    value: float


class Optimiser:
    """Solves one program for many objectives. What it learns from each speeds up the next."""

    def __init__(self, program: Compiled, solver: str, *, trusts_dive: bool = False) -> None:
        """If it `trusts_dive`, only integers are searched for, and any other gap is merely reported."""
        self.program, self._trusts_dive = program, trusts_dive
        self.backend = BACKENDS[solver]()
        self._contested = np.empty(0, np.intp)

    def minimise(
        self, objective: Linear, effort: Effort, pins: Pins | None = None, hint: Floats | None = None
    ) -> Solution:
        """`hint` is a valid schedule that is probably good."""
        began = time.monotonic()
        self._aim(objective, effort.seconds)
        root = self._relax(pins or Pins())
        allowed = max(EXACT, effort.gap, effort.relative_gap * abs(root.value))
        root = self._cut(root, allowed)
        best, bound = None, root.value
        if self._is_integer(root.vertex.x):
            with suppress(InfeasibleError):
                best = self._dive(root)
        if hint is not None and (best is None or best.value > max(bound + allowed, objective.value(hint))):
            with suppress(InfeasibleError):
                best = self._dive(self._relax(self.decisions(hint) | root.pins))
        if best and self._trusts_dive and not self.program.matrices.integer.any():
            allowed = max(allowed, best.value - bound)
        if best is None or best.value - bound > allowed:
            best, bound = self._search(root, best, allowed, effort.search_seconds)

        status, tight = status_of(best.value - bound, allowed), best.value - root.value <= EXACT
        ties = partial(_ties, self.program.matrices, root if tight else best)
        seconds, duals = time.monotonic() - began, root.vertex.row_duals / _SCALE
        return Solution(
            best.vertex.x, best.value, min(bound, best.value), status, seconds, ties, tight, duals
        )

    def relax(self, objective: Linear, seconds: float, pins: Pins) -> Floats:
        """The optimum of the linear program with its cuts, which no valid schedule beats."""
        self._aim(objective, seconds)
        return self._cut(self._relax(pins), _PRICING_GAIN).vertex.x

    def duals(self, objective: Linear, seconds: float, pins: Pins) -> Floats:
        """The relaxation's price for each row."""
        self._aim(objective, seconds)
        return self._relax(pins).vertex.row_duals / _SCALE

    def release_memory(self) -> None:
        """Keep only the basis, since many other programs are solved before this one is again."""
        self.backend.release_memory()
        del self._objective, self._cost

    def start_near(self, pins: Pins) -> None:
        """Take note of some columns' values in a schedule that later ones will resemble."""

    def decisions(self, x: Floats, choices: Indices | None = None) -> Pins:
        """Hold every switch as it is in x, and these either/or choices or else all of them."""
        choices = np.arange(len(self.program.choices.first)) if choices is None else choices
        switches = {
            int(column): float(round(x[column])) for column in np.flatnonzero(self.program.matrices.integer)
        }
        return Pins(switches) | self.program.choices.decide(choices, x)

    def _aim(self, objective: Linear, seconds: float) -> None:
        self._objective, self._deadline = objective, time.monotonic() + seconds
        self._cost = _SCALE * objective.coefficients(self.program.matrices.columns)

    def _relax(self, pins: Pins) -> _Answer:
        lp = self.program.matrices.pinned(pins)
        vertex = self.backend.relax(lp, self._cost, self._deadline - time.monotonic())
        vertex = replace(vertex, x=vertex.x.clip(lp.lower, lp.upper))
        if len(clashes := self.program.choices.clashes(vertex.x)):
            self._contested = np.union1d(self._contested, clashes)
        return _Answer(vertex, pins, self._objective.value(vertex.x))

    def _cut(self, answer: _Answer, allowed: float) -> _Answer:
        for _ in range(_CUT_ROUNDS):
            if (cuts := self.program.choices.cuts(self.program.matrices, answer.vertex.x)) is None:
                break
            self.program.require(cuts, upper=0)
            before, answer = answer, self._relax(answer.pins)
            if answer.value - before.value < allowed / 10:
                break
        return answer

    def _dive(self, answer: _Answer) -> _Answer:
        choices = self.program.choices
        while len(clashes := choices.clashes(x := answer.vertex.x)):
            most = max(_DIVE_BATCH, len(clashes) // 2)
            attempts = [choices.decide(clashes[:count], x) for count in dict.fromkeys([most, most // 5, 1])]
            attempts.append(choices.decide(clashes[:1], x, against=True))
            for decided in attempts:
                with suppress(InfeasibleError):
                    answer = self._relax(answer.pins | decided)
                    break
            else:
                raise InfeasibleError
        if not self._is_integer(answer.vertex.x):
            raise InfeasibleError
        return answer

    def _search(
        self, root: _Answer, best: _Answer | None, allowed: float, seconds: float
    ) -> tuple[_Answer, float]:
        lp, choices = self.program.matrices.pinned(root.pins), self.program.choices
        bound, stop = root.value, min(self._deadline, time.monotonic() + seconds)
        while best is None or best.value - bound > allowed:
            # With nothing to fall back on, the search may go on, but must leave time to tidy its answer.
            left = stop - time.monotonic()
            left = left if best or left > 0 else 0.8 * (self._deadline - time.monotonic())
            if left <= 0:
                break
            contested, ends = self._contested, time.monotonic() + left
            start = np.append(best.vertex.x, choices.binaries(contested, best.vertex.x)) if best else None
            mip, cost = choices.with_binaries(lp, contested), np.pad(self._cost, (0, len(contested)))
            try:
                found = self.backend.search(mip, cost, start, _SCALE * allowed / 2, left)
            except InfeasibleError:
                if best is None:
                    raise
                break
            bound = max(bound, found.bound / _SCALE + float(self._objective.constant.sum()))
            if found.x is None:
                continue
            self._contested = np.union1d(contested, choices.clashes(found.x))
            with suppress(InfeasibleError, OutOfTimeError):
                answer = self._dive(self._relax(self.decisions(found.x, contested) | root.pins))
                best = answer if best is None or answer.value < best.value else best
            # With no new choice to branch on, a search that was not cut short would only repeat itself.
            if len(self._contested) == len(contested) and (best or time.monotonic() < ends):
                break
        if best is None:
            raise OutOfTimeError
        return best, bound

    def _is_integer(self, x: Floats) -> bool:
        switches = x[self.program.matrices.integer]
        return bool(np.all(np.abs(switches - switches.round()) < 1e-7))


def _ties(lp: Matrices, answer: _Answer) -> Pins:
    """By complementary slackness, the optimal schedules are those that move nothing with a dual price."""
    vertex = answer.vertex
    columns = np.flatnonzero(np.abs(vertex.column_duals) > _DUAL_ZERO)
    rows = np.flatnonzero(np.abs(vertex.row_duals) > _DUAL_ZERO)
    activity = (lp.matrix[rows] @ vertex.x).clip(lp.row_lower[rows], lp.row_upper[rows])
    held = Pins(
        dict(zip(columns.tolist(), vertex.x[columns].tolist(), strict=True)),
        dict(zip(rows.tolist(), activity.tolist(), strict=True)),
    )
    return held | answer.pins
