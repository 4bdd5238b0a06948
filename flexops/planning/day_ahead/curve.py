"""Stage 2: a window's bidding curve, as the steps at which the best schedule changes.

A schedule that offers E kWh and costs C nets C - price * E: a line in the price. The best net
cost is the lower envelope of all such lines, so it is concave, and each kink is a threshold.
Known schedules bound it from above. Each solve bounds it from below at one price and, because
it is concave, the chords between those bounds hold at every price in between.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from flexops.assets.asset import Terms
from flexops.core.time import Floats
from flexops.model.block import Block, compiled, terms
from flexops.model.model import LARGE_GAP
from flexops.model.problem import Problem
from flexops.model.schedule import Schedule
from flexops.planning.budget import Budget, Solve
from flexops.planning.day_ahead.baseline import Baseline, model_around
from flexops.planning.day_ahead.window import hold_unmovable, kw_per_kwh, offered_kwh, stay_near_baseline
from flexops.site.products import Window
from flexops.solver.backend import OutOfTimeError
from flexops.solver.optimiser import EXACT, Solution

SAME_KWH = 1e-4
_SAME_PRICE = 1e-7


@dataclass(frozen=True)
class CostLine:
    energy_kwh: float
    cost_eur: float
    schedule: Floats | None
    """A solution, or None for the baseline."""

    def net_cost(self, price: float) -> float:
        return self.cost_eur - price * self.energy_kwh


def thresholds(lines: list[CostLine]) -> list[tuple[float, CostLine]]:
    """Each line that is the best at some price, with the price from which it is. Line 0 is no sale."""
    steps = [(0.0, lines[0])]
    for line in sorted(lines[1:], key=lambda line: (line.energy_kwh, line.cost_eur)):
        if line.energy_kwh < steps[-1][1].energy_kwh + SAME_KWH:
            continue
        price = 0.0
        while steps:
            since, last = steps[-1]
            price = (line.cost_eur - last.cost_eur) / (line.energy_kwh - last.energy_kwh)
            if price > since + _SAME_PRICE:
                break
            steps.pop()
        steps.append((price if steps else 0.0, line))
    return steps


class CostEnvelope:
    def __init__(self, baseline: CostLine, baseline_bound: float, max_price: float) -> None:
        self._lines = [baseline]
        self._bounds = {0.0: baseline_bound}
        self._max_price = max_price

    def add(self, line: CostLine, price: float, bound: float) -> None:
        """Take in the solve at one price: its schedule, and the least net cost that is possible there."""
        self._lines.append(line)
        self._bounds[price] = bound

    def steps(self) -> list[tuple[float, CostLine]]:
        steps = thresholds(self._lines)
        return [(price, line) for price, line in steps if price <= self._max_price + _SAME_PRICE]

    def best_at(self, price: float) -> CostLine:
        return min(self._lines, key=lambda line: line.net_cost(price))

    def error(self) -> float:
        """The most, at any price, by which a better schedule could beat the curve."""
        return max(self._gaps().values())

    def next_price(self, allowed: float) -> float | None:
        """Where a solve could gain most, or None if it could nowhere gain more than is allowed."""
        gaps = self._gaps()
        untried = [price for price in gaps if all(abs(price - tried) > _SAME_PRICE for tried in self._bounds)]
        price = max(untried, key=gaps.__getitem__, default=None)
        return price if price is not None and gaps[price] > allowed else None

    def _gaps(self) -> dict[float, float]:
        # Both bounds are piecewise linear, so they are furthest apart at a kink of one of them.
        steps, tried = self.steps(), sorted(self._bounds)
        prices = [*(price for price, _ in steps), *tried, self._max_price]
        floors = np.interp(prices, tried, [self._bounds[price] for price in tried])
        return {
            price: max(min(line.net_cost(price) for _, line in steps) - float(floor), 0)
            for price, floor in zip(prices, floors, strict=True)
        }


@dataclass(frozen=True)
class CurveStep:
    price_eur_per_kwh: float
    energy_kwh: float
    cost_eur: float
    schedule: Schedule


@dataclass(frozen=True)
class Curve:
    window: Window
    steps: Sequence[CurveStep]
    """From price zero upwards. The first has no energy unless some flexibility is free."""
    error_eur: float | None
    """Proven: at no price does any schedule beat the curve by more. None where nothing is proven."""
    solves: Sequence[Solve]
    finished: bool = True


def plan_curve(problem: Problem, baseline: Baseline, window: Window, budget: Budget) -> Curve:
    """When time runs out, the curve holds the steps found so far. Each of them is deliverable."""
    if not kw_per_kwh(window, problem.horizon, baseline.schedule).any():
        return Curve(window, [CurveStep(0, 0, baseline.solve.cost_eur, baseline.schedule)], 0, [])
    search = _Search(problem, baseline, window, budget)
    return search.on_a_grid() if problem.site.flexibility.no_member_pays_more else search.exactly()


class _Search:
    def __init__(self, problem: Problem, baseline: Baseline, window: Window, budget: Budget) -> None:
        self.site, self.baseline, self.window, self.budget = problem.site, baseline, window, budget
        separate_bills = self.site.flexibility.no_member_pays_more
        self.model = model = model_around(
            problem, baseline.schedule, separate_bills=separate_bills, for_curves=True
        )
        hold_unmovable(model, baseline.schedule)

        m = Block(model.problem)
        self.offered = offered_kwh(m, model.community.net_kw, baseline.schedule, window)
        stay_near_baseline(m, model.community.net_kw, baseline.schedule, [window])
        model.program.add(m)
        self.energy_kwh = compiled(self.offered)

        self.solves: list[Solve] = []
        self.nothing = CostLine(0, baseline.solve.cost_eur, None)

    def exactly(self) -> Curve:
        """Solve at the top price, then wherever two known schedules' lines cross, until none is beaten."""
        top = self.site.flexibility.max_price
        envelope = CostEnvelope(self.nothing, self.baseline.solve.bound_eur, top)
        price: float | None = top
        most_kwh = 0.0
        with suppress(OutOfTimeError):
            while price is not None:
                known = envelope.best_at(price).schedule
                line, solution = self._solve(price, self._allowed(most_kwh) / 2, known)
                envelope.add(line, price, solution.bound)
                most_kwh = max(most_kwh, line.energy_kwh)
                # Where a solve leaves a gap of its own, more prices cannot make the curve any surer.
                own_gap = max(solve.cost_eur - solve.bound_eur for solve in self.solves)
                price = envelope.next_price(max(self._allowed(most_kwh), 1.5 * own_gap))
        proven = bool(self.solves) and all(
            np.isfinite(s.bound_eur) for s in (self.baseline.solve, *self.solves)
        )
        return self._curve(
            envelope.steps(), envelope.error() if proven else None, finished=proven and price is None
        )

    def on_a_grid(self) -> Curve:
        """The papers' way: no member may net more than in the baseline, which ties schedules to one price."""
        flexibility, program = self.site.flexibility, self.model.program
        bills, shares = self._bills_and_shares()
        extra_eur, share_kwh = compiled(bills), compiled(shares)
        grid = np.arange(0, flexibility.max_price - 1e-9, flexibility.price_step).round(9)
        steps, finished = [(0.0, self.nothing)], False
        with suppress(OutOfTimeError):
            for price in [*grid[1:].tolist(), flexibility.max_price]:
                with program.temporary_rows(program.require(extra_eur - price * share_kwh, upper=EXACT / 10)):
                    line, _ = self._solve(price, self._allowed(steps[-1][1].energy_kwh))
                if line.energy_kwh > steps[-1][1].energy_kwh + SAME_KWH:
                    steps.append((price, line))
            finished = True
        return self._curve(steps, None, finished=finished)

    def _bills_and_shares(self) -> tuple[Terms, Terms]:
        """What each member pays beyond its baseline, and the part of the offer that it is paid for."""
        model, baseline = self.model, self.baseline.schedule
        m = Block(model.problem)
        inside, hours = m.horizon.between(self.window.start, self.window.end), m.horizon.hours
        bills, changes = [], []
        for group in model.community.groups:
            (meter,) = group.meters
            before = baseline.meters[meter.member.id]
            bills.append(hours * group.eur_per_hour.sum() + meter.peak_eur.sum() - before.cost_eur.sum())
            change = meter.import_kw - meter.export_kw - before.net_kw
            change = change if meter.netted_kw is None else change + meter.netted_kw
            changes.append(self.window.sign * hours * change[inside].sum())
        # A flat block pays for less than the members' changes add up to.
        shares = m.variables("share_kwh", np.full(len(bills), -np.inf), np.inf)
        m.at_most("own_change", shares, terms(changes) + EXACT / 10)
        m.equal("shared_out", shares.sum(keepdims=True), self.offered)
        model.program.add(m)
        return terms(bills), shares

    def _allowed(self, most_kwh: float) -> float:
        error = self.site.flexibility.max_error
        if error is None:
            # On/off decisions can make a small site as hard as a large one.
            slow = sum(solve.seconds for solve in self.solves) > self.site.solver.search_seconds
            error = self.model.default_gap or LARGE_GAP * slow
        scale = abs(self.baseline.solve.cost_eur) + self.site.flexibility.max_price * most_kwh
        return max(2 * EXACT, error * scale)

    def _solve(self, price: float, gap: float, hint: Floats | None = None) -> tuple[CostLine, Solution]:
        model = self.model
        objective = model.cost_eur - price * self.energy_kwh
        solution = model.optimiser.minimise(objective, self.budget.effort(self.site, gap=gap), hint=hint)
        self.solves.append(Solve.of(solution, "curve", self.site, self.window.id, price))
        x = solution.x
        return CostLine(self.energy_kwh.value(x), model.cost_eur.value(x), x), solution

    def _curve(self, lines: list[tuple[float, CostLine]], error: float | None, *, finished: bool) -> Curve:
        steps = []
        for price, line in lines:
            schedule = self.baseline.schedule if line.schedule is None else self.model.schedule(line.schedule)
            steps.append(CurveStep(price, line.energy_kwh, line.cost_eur, schedule))
        return Curve(self.window, steps, error, self.solves, finished)
