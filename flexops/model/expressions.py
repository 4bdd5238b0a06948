"""Pyomo's variables and expressions, in arrays with one for each period, and their compiled form."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core import quicksum
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes

from flexops.assets.asset import Terms
from flexops.solver.linear import Linear

# Up to this many terms, plain addition beats setting up Pyomo's quick sum.
_FEW = 6


class Variable(VarData):  # type: ignore[misc]
    """It belongs to no Pyomo component, whose indexing and checks are slow and serve no purpose here."""

    __slots__ = ("column", "is_switch", "least", "most", "period")

    column: int
    """Set when its block is compiled."""

    def __init__(self, period: int, least: float, most: float) -> None:
        VarData.__init__(self)
        self.period, self.least, self.most, self.is_switch = period, least, most, False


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
    ends, constants = [0], []
    for expression in expressions:
        constants.append(_collect(expression, 1.0, columns, factors))
        ends.append(len(columns))
    rows, entries = np.repeat(np.arange(len(constants)), np.diff(ends)), np.array(factors, float)
    kept = entries != 0
    return Linear(rows[kept], np.array(columns, np.intp)[kept], entries[kept], np.array(constants, float))


def _collect(node: Any, factor: float, columns: list[int], factors: list[float]) -> float:
    """Note the variables in a multiple of this node, and give its constant."""
    kind = type(node)
    if kind is Variable:
        columns.append(node.column)
        factors.append(factor)
        return 0.0
    if kind is nodes.MonomialTermExpression:
        number, variable = node.args
        columns.append(variable.column)
        factors.append(factor * number)
        return 0.0
    if kind is nodes.LinearExpression or kind is nodes.SumExpression:
        constant = 0.0
        for term in node.args:
            constant += _collect(term, factor, columns, factors)
        return constant
    if is_number(node):
        return factor * float(node)
    if kind is nodes.NegationExpression:
        return _collect(node.args[0], -factor, columns, factors)
    if kind is nodes.ProductExpression and is_number(node.args[0]):
        return _collect(node.args[1], factor * node.args[0], columns, factors)
    if kind is nodes.ProductExpression and is_number(node.args[1]):
        return _collect(node.args[0], factor * node.args[1], columns, factors)
    if kind is nodes.DivisionExpression and is_number(node.args[1]):
        return _collect(node.args[0], factor / node.args[1], columns, factors)
    raise TypeError(f"Equations must be linear, and a {kind.__name__} of variables is not.")
