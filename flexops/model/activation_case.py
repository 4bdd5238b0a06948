"""What the community would do if it were activated, alongside what it plans to do.

An activation case is a copy of the whole model. No copy carries its own state from period to period. Instead
there is one expected state, which moves by each copy's change, weighted by its chance. A copy starts each
period from the expected state at an earlier time, its anchor, plus its own changes since. So one case proves,
for every hour at once, that a run of activations up to that hour could be met.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from flexops.assets.asset import Terms
from flexops.core.time import Floats
from flexops.model.block import Block, compiled, total
from flexops.model.model import DIRECT_UP_TO, Model
from flexops.model.problem import Owner, Problem
from flexops.solver.linear import Indices, Linear, Pins
from flexops.solver.optimiser import Optimiser
from flexops.solver.subproblems import Descent

_LEAST_SIZE_KW = 0.01
# On a site of 50 homes in quarter-hours, the settings that suit copies of a small one take 70 % longer.
_SMALL_COLUMNS = 20_000

CASES_DIRECT_UP_TO = 8000
"""With more assets * periods than this, a program that has activation cases is solved in subproblems."""

ByState = Mapping[Owner, Mapping[str, Floats]]
"""A value in each period, for each asset's state variables."""


@dataclass(frozen=True)
class ActivationCase:
    """Called with the plan's expressions, it gives its own."""

    columns: Indices

    def __call__(self, planned: Linear) -> Linear:
        copied = planned.columns < len(self.columns)
        own = self.columns.take(planned.columns, mode="clip") if len(self.columns) else planned.columns
        return replace(planned, columns=np.where(copied, own, planned.columns))


PLAN = ActivationCase(np.empty(0, np.intp))
"""The case in which nothing is activated."""


@dataclass(frozen=True)
class Flows:
    """The terms of the assets' powers, such as charging and discharging, one by one."""

    kw: Linear
    owner: Indices
    """An index into the community's operations."""
    period: Indices


class _Untied(Block):
    """Each period starts from variables of its own."""

    def __init__(self, problem: Problem, owner: Owner = ("", None), *, elastic: bool = False) -> None:
        super().__init__(problem, owner, elastic=elastic)
        self.firsts: list[float] = []

    def before(self, terms: Terms, start: float) -> Terms:
        self.states.append((terms, self.variables(f"before_{len(self.states)}", -np.inf, np.inf)))
        self.firsts.append(start)
        return self.states[-1][1]


class CaseModel(Model):
    """Add cases, say where each starts from, the plan too, and then weigh them all with `expect`."""

    def __init__(self, problem: Problem) -> None:
        root = _Untied(problem)
        self._cases: list[ActivationCase] = []
        super().__init__(problem, block=root)
        program, periods = self.program, len(problem.periods)
        blocks = [block for block in root.walk() if isinstance(block, _Untied)]
        self._links = [(block.owner, *link) for block in blocks for link in block.states]
        self._ends = compiled(term for _, ends, _ in self._links for term in ends)
        self._starts = compiled(term for _, _, starts in self._links for term in starts)
        self.committed = compiled(term for block in blocks for on in block.committed for term in on)
        self._start_costs = [(block.owner, one) for block in blocks for one in block.start_costs]
        starting = total((one.eur_per_hour for _, one in self._start_costs), periods)
        self.starts_eur = compiled(starting).sum(problem.periods.hours)
        """The plan's own, which are paid whatever is activated."""
        self.eur_per_hour = compiled(self.community.eur_per_hour) - compiled(starting)
        """All other costs."""
        self._period_of_column = program.period_of_column
        self._template = program.relaxed(np.zeros(program.matrices.columns, bool))

        # These have a row for each state and period, and `_anchors` one more for each state's first value.
        members = np.repeat([program.number_of(owner[0]) for owner, *_ in self._links], periods).astype(
            np.intp
        )
        self._expected = program.variables(-np.inf, np.full(len(members), np.inf), members)
        firsts = Linear.of_numbers(np.array([first for block in blocks for first in block.firsts], float))
        self._anchors = Linear.stacked([self._expected, firsts])
        self._balances = range(0)

    @cached_property
    def flows(self) -> Flows:
        operations = self.community.operations.values()
        power = compiled(term for operation in operations for term in operation.power_kw)
        owner, period = np.divmod(power.rows, len(self.problem.periods))
        return Flows(power.factors * Linear.of_columns(power.columns), owner, period)

    def add_case(self, exact: NDArray[np.bool_]) -> ActivationCase:
        """Integers and either/or choices hold only in the `exact` periods."""
        copy = self._template.relaxed(~exact[self._period_of_column])
        self._cases.append(case := ActivationCase(self.program.append(copy)))
        # One activation sets a peak for the whole month, so the plan pays for the highest of any case.
        if len(self.peak_eur):
            self.program.require(case(self.peak_eur) - self.peak_eur, upper=0)
        if len(self.committed):
            self.program.require(case(self.committed) - self.committed, 0, 0)
        return case

    def switching_eur(self, case: ActivationCase, activations: Floats) -> Linear:
        """A start for each of a period's expected activations, if the case leaves the plan's switching."""
        eur = Linear.of_numbers(np.zeros(1))
        for (member, _), one in self._start_costs:
            on, members = compiled(one.on), np.full(len(activations), self.program.number_of(member))
            started, stopped = (self.program.variables(0, np.ones(len(on)), members) for _ in range(2))
            self.program.require(case(on) - on - started + stopped, 0, 0)
            eur += (started + stopped).sum(one.eur * activations)
        return eur

    def new_optimiser(self) -> Optimiser:
        """For the program with the cases that it has by now."""
        solver = self.problem.site.solver.name
        members = len(self.problem.site.members)
        is_small = self.size <= CASES_DIRECT_UP_TO if self._cases else members <= DIRECT_UP_TO
        if is_small or self.community.has_fixed_key or members <= Descent.MEMBERS_EACH:
            whole = Optimiser(self.program, solver, trusts_dive=self.community.has_fixed_key)
            if self._cases and len(self._period_of_column) <= _SMALL_COLUMNS:
                whole.backend.expect_copies()
            return whole
        # A subproblem takes on a share of each commitment, in proportion to the power that it can move.
        sizes = {
            self.program.number_of(meter.member.id): _LEAST_SIZE_KW
            + np.ptp(self._span_kw(meter), axis=0).mean()
            for meter in self.community.meters
        }
        optimiser = Descent(self.program, solver, {number: sizes[number] for number in self._alike()})
        at_rest = self._meters_at_rest()
        columns = Linear.of_columns(np.array(list(at_rest.columns), np.intp))
        copies = (
            zip(case(columns).columns.tolist(), at_rest.columns.values(), strict=True)
            for case in (PLAN, *self._cases)
        )
        optimiser.start_near(Pins({column: kw for copy in copies for column, kw in copy}))
        return optimiser

    def drop_equations(self) -> None:
        """Once only the matrices are needed. On a large site the rest takes as much memory as they do."""
        del self.community, self.schedule, self._links, self._start_costs, self._template

    def relax_plan(self, exact: NDArray[np.bool_]) -> None:
        """The plan's own either/or choices hold only in the `exact` periods, too."""
        relaxed = np.zeros(self.program.matrices.columns, bool)
        relaxed[: len(self._period_of_column)] = ~exact[self._period_of_column]
        self.program.choices = self.program.relaxed(relaxed).choices

    def start_from(self, anchors: Indices, cases: Sequence[ActivationCase]) -> range:
        """Each period's anchor is the period, no later than itself, at whose start the cases part."""
        change = self._ends - self._starts
        runs = [(t, since) for t, anchor in enumerate(anchors.tolist()) for since in range(anchor, t)]
        to, of = (self._of_every_state(side) for side in np.array(runs, np.intp).reshape(-1, 2).T)
        gap = self._starts - self._expected_before(anchors) - change[of].totals(to, len(change))
        return self.program.require(Linear.stacked([case(gap) for case in cases]), 0, 0)

    def tied_to_itself(self, loose: Mapping[Owner, str], sign: int) -> range:
        """Rows that start each period of the plan where the last one ended.

        Between periods, each `loose` owner's named state may rise for nothing, or fall if `sign` is -1.
        """
        leeway = np.zeros((len(self._links), len(self.problem.periods)))
        for owner, name in loose.items():
            if linked := self._named.get(owner, {}).get(name):
                leeway[linked[0]] = np.copysign(np.inf, sign * linked[1])
        before = self._before(Linear.stacked([self._ends, self._anchors[self._first_rows]]))
        return self.program.require(self._starts - before, leeway.clip(max=0).ravel(), leeway.clip(0).ravel())

    def expect(self, chances: Sequence[tuple[ActivationCase, Floats]]) -> None:
        """In each period, the chances add up to 1."""
        change, each = self._ends - self._starts, len(self._links)
        balance = self._expected - self._before(self._anchors)
        for case, chance in chances:
            balance -= np.tile(chance, each) * case(change)
        self._balances = self.program.require(balance, 0, 0)

    def expected_states(self, x: Floats) -> ByState:
        expected = self._by_link(self._expected(x))
        return {
            owner: {name: scale * expected[link] for name, (link, scale) in own.items()}
            for owner, own in self._named.items()
        }

    def marginal_value(self, duals: Floats) -> ByState:
        """What one more unit at each period's end would save: the dual of the expected state's balance."""
        saved = self._by_link(-duals[self._balances])
        return {
            owner: {name: saved[link] / scale for name, (link, scale) in own.items()}
            for owner, own in self._named.items()
        }

    def departure(self, case: ActivationCase, x: Floats, periods: NDArray[np.bool_]) -> Floats:
        """How far each state moves from the plan's in these periods."""
        change = self._ends - self._starts
        return np.asarray(self._by_link((case(change) - change)(x)) @ periods)

    def pushed(self, period: int, amounts: Floats) -> dict[int, float]:
        """Values for rows that add these amounts to the expected states, at the end of a later period."""
        rows = self._balances.start + self._of_every_state(np.array([period]))
        return dict(
            zip(rows.tolist(), (self.program.matrices.row_lower[rows] + amounts).tolist(), strict=True)
        )

    def decided(self, case: ActivationCase, x: Floats, periods: NDArray[np.bool_]) -> dict[int, float]:
        """A case's columns in these periods, with their values."""
        planned = Linear.of_columns(np.flatnonzero(periods[self._period_of_column]))
        columns = case(planned).columns
        return dict(zip(columns.tolist(), x[columns].tolist(), strict=True))

    @cached_property
    def _named(self) -> dict[Owner, dict[str, tuple[int, float]]]:
        """Each state variable as a multiple of something that `before` was given, such as a temperature."""
        named: dict[Owner, dict[str, tuple[int, float]]] = {}
        operations = self.community.operations
        for link, (owner, ends, _) in enumerate(self._links):
            for name, terms in operations[owner].state.items():
                if terms is ends:
                    named.setdefault(owner, {})[name] = link, 1.0
                    continue
                state, linked = compiled(terms), compiled(ends)
                if len(state.columns) and np.array_equal(state.columns, linked.columns):
                    named.setdefault(owner, {})[name] = link, state.factors[0] / linked.factors[0]
        return named

    @property
    def _first_rows(self) -> Indices:
        return len(self._ends) + np.arange(len(self._links))

    def _of_every_state(self, periods: Indices) -> Indices:
        return np.add.outer(len(self.problem.periods) * np.arange(len(self._links)), periods).ravel()

    def _by_link(self, values: Floats) -> Floats:
        return values.reshape(len(self._links), len(self.problem.periods))

    def _expected_before(self, periods: Indices) -> Linear:
        return self._before(self._anchors)[self._of_every_state(periods)]

    def _before(self, ends_and_firsts: Linear) -> Linear:
        rows = np.arange(len(self._ends)).reshape(-1, len(self.problem.periods)) - 1
        rows[:, 0] = self._first_rows
        return ends_and_firsts[rows.ravel()]
