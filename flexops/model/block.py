"""A block of equations: Pyomo's expressions for all periods at once, and their compiled form."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from pyomo.core import quicksum
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue

from flexops.assets.asset import (
    LOCKED,
    RUNNING,
    Asset,
    Firmness,
    Limit,
    Operation,
    State,
    Terms,
    target_periods,
)
from flexops.core.time import Floats, Horizon, Periods
from flexops.model.problem import Owner, Problem
from flexops.site.tariff import AnyPrice
from flexops.solver.linear import Linear

# Up to this many terms, plain addition beats setting up Pyomo's quick sum.
_FEW = 6

NEGLIGIBLE = 1e-6
_MINUTES_ROUNDING = 1e-3
LATER_NEEDS = Limit("later_needs", "kWh", Firmness.TARGET)
"""It only foresees an asset's own limits, so it gives way before any of them and is never reported."""

_T = TypeVar("_T")


class Variable(NumericValue):  # type: ignore[misc]
    """Pyomo's own has a component, a domain and a value, which cost time and memory here for nothing."""

    __slots__ = ("column", "is_switch", "least", "most", "period")

    column: int
    """Set when its block is compiled."""

    def __init__(self, period: int, least: float, most: float) -> None:
        self.period, self.least, self.most, self.is_switch = period, least, most, False

    def is_variable_type(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return True


def terms(items: Iterable[Any]) -> Terms:
    return np.fromiter(items, dtype=object)


def total(parts: Iterable[Terms], periods: int) -> Terms:
    """The sum in each period."""
    parts = list(parts)
    if len(parts) <= _FEW:
        return sum(parts, np.zeros(periods).astype(object))
    return terms(map(quicksum, zip(*parts, strict=True)))


def is_number(term: Any) -> bool:
    return isinstance(term, (float, int))


def compiled(expressions: Iterable[Any]) -> Linear:
    """To constrain, to minimise or to read from a solution. Their variables' blocks must have been added.

    Pyomo's own visitor allows for parameters and nonlinear terms, and would take most of a build's time.
    """
    columns: list[int] = []
    factors: list[float] = []
    counts, constants = [], []
    for expression in expressions:
        before = len(columns)
        constants.append(_collect((expression,), 1.0, columns, factors))
        counts.append(len(columns) - before)
    rows, entries = np.arange(len(counts)).repeat(np.array(counts, np.intp)), np.array(factors, float)
    kept = entries != 0
    return Linear(rows[kept], np.array(columns, np.intp)[kept], entries[kept], np.array(constants, float))


def _collect(parts: Iterable[Any], factor: float, columns: list[int], factors: list[float]) -> float:
    """Note the variables in a multiple of these nodes' sum, and give its constant."""
    constant = 0.0
    for node in parts:
        kind = type(node)
        if kind is Variable:
            columns.append(node.column)
            factors.append(factor)
        elif kind is nodes.MonomialTermExpression:
            number, variable = node.args
            columns.append(variable.column)
            factors.append(factor * number)
        elif kind is nodes.LinearExpression or kind is nodes.SumExpression:
            constant += _collect(node.args, factor, columns, factors)
        elif isinstance(node, (float, int)):
            constant += factor * node
        else:
            inner, multiple = _multiple_of(node)
            constant += _collect((inner,), factor * multiple, columns, factors)
    return constant


def _multiple_of(node: Any) -> tuple[Any, float]:
    kind = type(node)
    if kind is nodes.NegationExpression:
        return node.args[0], -1
    if kind is nodes.ProductExpression and is_number(node.args[0]):
        return node.args[1], node.args[0]
    if kind is nodes.ProductExpression and is_number(node.args[1]):
        return node.args[0], node.args[1]
    if kind is nodes.DivisionExpression and is_number(node.args[1]):
        return node.args[0], 1 / node.args[1]
    raise TypeError(f"Equations must be linear, and a {kind.__name__} of variables is not.")


@dataclass(frozen=True)
class Kept:
    """A limit on one owner's variables: sign * (variables - bound) >= -shortfall."""

    owner: Owner
    limit: Limit
    variables: Terms
    bound: Floats
    sign: int
    shortfall: Terms | None


class Rows(NamedTuple):
    body: Terms
    lower: Floats
    upper: Floats


class Either(NamedTuple):
    """Pairs of variables of which at most one is above zero, and their differences if those are given."""

    first: Terms
    second: Terms
    difference: Terms | None = None


class StartCost(NamedTuple):
    on: Terms
    eur: float
    eur_per_hour: Terms


class Block:
    """Implements `Equations` for assets, and serves meters, the pool and the planners as well.

    In an `elastic` block every limit has a shortfall variable. Otherwise a limit is a plain
    bound, widened by the problem's concessions, and costs the solver nothing.
    """

    def __init__(self, problem: Problem, owner: Owner = ("", None), *, elastic: bool = False) -> None:
        self.problem, self.owner, self.elastic = problem, owner, elastic
        self.declared: dict[str, Terms] = {}
        self.rows: dict[str, Rows] = {}
        self.children: list[Block] = []
        self.eithers: list[Either] = []
        self.limits: list[Kept] = []
        self.costs: list[Terms] = []
        self.start: State = {}
        self.states: list[tuple[Terms, Terms]] = []
        """Whatever carries over from period to period: each one's value at the end, and at the start."""
        self.committed: list[Terms] = []
        """Switches with least times."""
        self.start_costs: list[StartCost] = []
        self._is_there: NDArray[np.bool_] | None = None
        self._waits: NDArray[np.bool_] | None = None
        """In each period, for an asset that comes or goes."""

    def child(self, owner: Owner) -> "Block":
        self.children.append(type(self)(self.problem, owner, elastic=self.elastic))
        return self.children[-1]

    def operate(self, member: str, asset: Asset) -> Operation:
        """Add an asset's equations, in a block of their own."""
        block = self.child((member, asset.id))
        block.start = self.problem.start_of(block.owner, asset)
        operation = block._come_and_go(asset) if asset.is_dated else asset.operate(block)
        declared = asset.start_state().keys()
        if operation.state.keys() != declared or (block.states and not declared):
            raise TypeError(
                f"{type(asset).__name__}: whatever carries over between periods must be named both in "
                "start_state and in its Operation's state, or it is lost from one hour to the next."
            )
        if need := self.problem.needs.get(block.owner):
            for sign, bound in ((1, need.least), (-1, need.most)):
                at_ends = np.where(np.isfinite(bound), bound, np.nan)[self.problem.last_of_each_period]
                block._keep(LATER_NEEDS, operation.state[need.variable], at_ends, sign)
        return operation

    def _come_and_go(self, asset: Asset) -> Operation:
        """Until it comes, its equations give way to a state that stands still."""
        self._is_there = there = asset.is_there(self.periods)
        self._waits = waits = ~np.logical_or.accumulate(there)
        operation = asset.operate(self)
        self._waits = None
        for number, (ends, starts) in enumerate(self.states):
            self.equal(f"waiting_{number}", (ends - starts)[waits], 0)
        return operation

    def walk(self) -> Iterator["Block"]:
        yield self
        for child in self.children:
            yield from child.walk()

    @property
    def horizon(self) -> Horizon:
        return self.problem.horizon

    @property
    def periods(self) -> Periods:
        return self.problem.periods

    def values(self, quantity: AnyPrice) -> Floats:
        return self.problem.inputs.values(quantity)

    def variables(self, name: str, lower: Floats | float = 0, upper: Floats | float = np.inf) -> Terms:
        """One for each period, or for each bound. Where the bounds meet there is only a number."""
        (count,) = np.broadcast(lower, upper).shape or (len(self.periods),)
        lows, highs = (_each(bound, count) for bound in (lower, upper))
        each = enumerate(zip(lows, highs, strict=True))
        declared = terms([low if low == high else Variable(t, low, high) for t, (low, high) in each])
        _name(self.declared, name, declared)
        return declared.copy()

    def variable(self, name: str, lower: float = 0, upper: float = np.inf) -> Terms:
        """One decision for the whole horizon."""
        return self.variables(name, np.array([lower]), upper)

    def switches(self, name: str, allowed: NDArray[np.bool_] | bool = True) -> Terms:
        result = self.variables(name, 0, np.asarray(allowed, float))
        for variable in result:
            if not is_number(variable):
                variable.is_switch = True
        return result

    def before(self, terms: Terms, start: float) -> Terms:
        earlier = np.roll(terms, 1)
        earlier[0] = start
        self.states.append((terms, earlier))
        return earlier

    def equal(self, name: str, left: Terms, right: Terms | float) -> None:
        self.within(name, left - right, 0, 0)

    def at_most(self, name: str, left: Terms, right: Terms | float) -> None:
        self.within(name, left - right, -np.inf, 0)

    def within(self, name: str, body: Terms, lower: Floats | float, upper: Floats | float) -> None:
        lows, highs = (np.full(body.shape, bound, float) for bound in (lower, upper))
        known = _numbers_in(body)
        open_ = ~((lows - NEGLIGIBLE <= known) & (known <= highs + NEGLIGIBLE))
        if self._waits is not None and open_.shape == self._waits.shape:
            open_ &= ~self._waits
        _name(self.rows, name, Rows(body[open_], lows[open_], highs[open_]))

    def either(self, first: Terms, second: Terms) -> None:
        open_ = np.isnan(_numbers_in(first)) & np.isnan(_numbers_in(second))
        self.eithers.append(Either(first[open_], second[open_]))

    def split(self, names: tuple[str, str], difference: Terms, safe: float) -> tuple[Terms, Terms]:
        """The positive and the negative part of each term. A number up to `safe` needs no variables."""
        known = _numbers_in(difference)
        open_ = ~(np.abs(known) <= safe)
        positive, negative = (
            self.variables(name, np.where(open_, 0, part), np.where(open_, np.inf, part))
            for name, part in zip(names, (known.clip(min=0), (-known).clip(min=0)), strict=True)
        )
        self.eithers.append(Either(positive[open_], negative[open_], difference[open_]))
        return positive, negative

    def keep_above(self, limit: Limit, variables: Terms, floor: Floats | float) -> None:
        self._keep(limit, variables, floor, 1)

    def keep_below(self, limit: Limit, variables: Terms, ceiling: Floats | float) -> None:
        self._keep(limit, variables, ceiling, -1)

    def end_above(
        self, limit: Limit, variables: Terms, floor: float, *, daily: bool = False, kwh_per_unit: float = 1
    ) -> None:
        if not self.problem.end_targets:
            return
        due, price = target_periods(self.periods, daily), self.problem.end_price
        if (there := self._is_there) is not None:
            due = due | (there & ~np.append(there[1:], False))
        if daily and price is not None and (peak := self.problem.site.peak_charges.get(self.owner[0])):
            # What the site file states is worth a peak, even one set in a single averaging period.
            per_eur = self.problem.inputs.per_eur(self.problem.site.currency)
            price += peak.price_per_kw / per_eur * 60 / peak.minutes
        # A limit's price is by the hour, and a target's is not.
        for hours in np.unique(self.periods.hours[due]).tolist():
            priced = (
                limit if price is None else replace(limit, eur_per_unit_hour=price * kwh_per_unit / hours)
            )
            self._keep(priced, variables, np.where(due & (self.periods.hours == hours), floor, np.nan), 1)

    def commit(
        self, on: Terms, on_minutes: float, off_minutes: float, in_service: NDArray[np.bool_]
    ) -> dict[str, Terms]:
        """By turn-on and turn-off inequalities, which give the tightest relaxation."""
        edges, was_on, locked = self.periods.edge_minutes, self.start[RUNNING] > 0.5, self.start[LOCKED]
        if was_on:
            # An outage ends a run that has begun. No other is planned to be cut short.
            locked = edges[:-1][~in_service].min(initial=locked)
        starts, stops = self.variables("starts", 0, 1), self.variables("stops", 0, 1)
        self.equal("switching", starts - stops, on - np.append(float(was_on), on[:-1]))
        self.equal("locked", on[edges[:-1] < locked - _MINUTES_ROUNDING], float(was_on))

        left = terms((locked - edges[1:]).clip(0).tolist())
        for name, changes, minutes, most in (
            ("on", starts, on_minutes, on),
            ("off", stops, off_minutes, 1 - on),
        ):
            until = edges[:-1] + minutes
            binding = [
                [*np.flatnonzero(until[:t] > edges[t] + _MINUTES_ROUNDING).tolist(), t]
                for t in range(len(on))
            ]
            self.at_most(f"least_{name}", terms(changes[own].sum() for own in binding), most)
            left = left + terms(
                (until[own] - edges[t + 1]).clip(0) @ changes[own] for t, own in enumerate(binding)
            )
        self.committed.append(on)
        return {RUNNING: on, LOCKED: left}

    def pay(self, eur_per_hour: Terms) -> None:
        self.costs.append(
            eur_per_hour if self._is_there is None else np.where(self._is_there, eur_per_hour, 0.0)
        )

    def pay_for_starts(self, on: Terms, eur: float) -> None:
        starts = self.variables("paid_starts", 0, 1)
        self.at_most("paid_starts", on - np.append(float(self.start[RUNNING] > 0.5), on[:-1]), starts)
        self.pay(eur_per_hour := eur / self.periods.hours * starts)
        self.start_costs.append(StartCost(on, eur, eur_per_hour))

    def _keep(self, limit: Limit, variables: Terms, bound: Floats | float, sign: int) -> None:
        bound = np.where(np.isnan(_numbers_in(variables)), bound, np.nan)
        if self._is_there is not None:
            bound = np.where(self._is_there, bound, np.nan)
        binding = ~np.isnan(bound)
        shortfall, name = None, f"limit_{len(self.limits)}"
        if self.elastic or limit.eur_per_unit_hour is not None:
            shortfall = self.variables(f"{name}_shortfall", 0, np.where(binding, np.inf, 0))
            self.within(name, (sign * variables + shortfall)[binding], sign * bound[binding], np.inf)
            if limit.eur_per_unit_hour:
                self.pay(limit.eur_per_unit_hour * shortfall)
        else:
            widened = bound - sign * self.problem.concessions.get((self.owner, limit.field), 0.0)
            plain = binding & np.array([type(term) is Variable for term in variables])
            if (derived := binding & ~plain).any():
                self.within(name, sign * variables[derived], sign * widened[derived], np.inf)
            for variable, value in zip(variables[plain], widened[plain].tolist(), strict=True):
                if sign > 0 and value > variable.least:
                    variable.least = value
                elif sign < 0 and value < variable.most:
                    variable.most = value
        self.limits.append(Kept(self.owner, limit, variables, bound, sign, shortfall))


def _each(bound: Floats | float, count: int) -> list[float]:
    """One number is one object, however many variables it bounds."""
    return np.full(count, bound, float).tolist() if np.ndim(bound) else [float(bound)] * count


def _numbers_in(some: Terms) -> Floats:
    """NaN where a term has variables."""
    return np.array([term if isinstance(term, (float, int)) else np.nan for term in some.tolist()], float)


def _name(named: dict[str, _T], name: str, item: _T) -> None:
    if name in named:
        raise ValueError(f"The equations already have something called {name}.")
    named[name] = item
