"""A program as solvers see it: matrices that may grow, and the either/or choices among their columns.

A choice is a complementarity constraint: charge or discharge, import or export. A linear program usually
obeys them unasked. So they start without binaries, and only those that an answer breaks get cuts, and then
binaries.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from flexops.core.time import Floats
from flexops.solver.linear import CompressedRows, Indices, Linear, Matrices, Pins

CLASH_KW = 1e-6
_VIOLATION = 1e-4

Cut = tuple[dict[int, float], float]
"""Factors by column, and the most that their sum may be."""

NOBODY = -1


def _none() -> Indices:
    return np.empty(0, np.intp)


@dataclass(frozen=True)
class Choices:
    first: Indices = field(default_factory=_none)
    second: Indices = field(default_factory=_none)
    row: Indices = field(default_factory=_none)
    """The row that ties first - second to other columns, or -1."""

    def extended(self, first: Indices, second: Indices, row: Indices) -> "Choices":
        return Choices(np.append(self.first, first), np.append(self.second, second), np.append(self.row, row))

    def clashes(self, x: Floats) -> Indices:
        """The choices that take both sides, those nearest to a decision first."""
        low, high = np.sort([x[self.first], x[self.second]], axis=0)
        clashing = np.flatnonzero(low > CLASH_KW)
        return clashing[np.argsort(low[clashing] / high[clashing], kind="stable")]

    def decide(self, which: Indices, x: Floats, *, against: bool = False) -> Pins:
        """Hold the smaller side of each at zero or, `against` the answer, the larger."""
        first, second = self.first[which], self.second[which]
        dropped = np.where((x[first] >= x[second]) != against, second, first)
        return Pins(dict.fromkeys(dropped.tolist(), 0.0))

    def with_binaries(self, lp: Matrices, which: Indices) -> Matrices:
        """The big-M form: first <= its bound * binary, and second <= its bound * (1 - binary)."""
        count, first, second = len(which), self.first[which], self.second[which]
        mip = lp.with_columns(np.zeros(count), np.ones(count), np.ones(count, bool))
        binaries = Linear.of_columns(lp.columns + np.arange(count))
        for side, factor, most in (
            (first, -lp.upper[first], 0.0),
            (second, lp.upper[second], lp.upper[second]),
        ):
            mip = mip.with_rows(Linear.of_columns(side) + factor * binaries, -np.inf, most)
        return mip

    def binaries(self, which: Indices, x: Floats) -> Floats:
        return (x[self.first[which]] >= x[self.second[which]]).astype(float)

    def cuts(self, lp: Matrices, x: Floats) -> Linear | None:
        """Cutting planes: rows, each at most zero, that every valid schedule obeys and that x does not."""
        found = [
            (factors, most)
            for choice in self.clashes(x)
            for factors, most in self._candidates(lp, x, choice)
            if sum(factor * x[column] for column, factor in factors.items()) > most + _VIOLATION
        ]
        if not found:
            return None
        rows = np.repeat(np.arange(len(found)), [len(factors) for factors, _ in found])
        columns = [column for factors, _ in found for column in factors]
        values = [value for factors, _ in found for value in factors.values()]
        return Linear(
            rows, np.array(columns, np.intp), np.array(values, float), -np.array([most for _, most in found])
        )

    def _candidates(self, lp: Matrices, x: Floats, choice: int) -> list[Cut]:
        first, second, row = int(self.first[choice]), int(self.second[choice]), int(self.row[choice])
        # The pair's convex hull: at best, the two sides share the period between them.
        shared: Cut = ({first: 1 / lp.upper[first], second: 1 / lp.upper[second]}, 1.0)
        return [shared] if row < 0 else [shared, _envelope(lp, x, first, second, row)]


def _envelope(lp: Matrices, x: Floats, first: int, second: int, row: int) -> Cut:
    """A meter imports max(0, load + assets' power). This is that function's concave envelope at x.

    The function is supermodular, so the envelope is its Lovász extension, which the greedy algorithm finds.
    Start with every asset at the bound where it consumes least, and move them to their other
    bound one by one, those furthest along in x first. Each gets the import that it adds.
    """
    entries = slice(lp.matrix.indptr[row], lp.matrix.indptr[row + 1])
    columns, weights = lp.matrix.indices[entries], -lp.matrix.data[entries]
    assets = (columns != first) & (columns != second)
    columns, weights = columns[assets], weights[assets]
    least = np.where(weights > 0, lp.lower[columns], lp.upper[columns])
    travel = np.where(weights > 0, lp.upper[columns], lp.lower[columns]) - least
    base = lp.row_lower[row] + weights @ least

    moving = np.flatnonzero(travel)
    order = moving[np.argsort((least - x[columns])[moving] / travel[moving], kind="stable")]
    imports = np.cumsum([base, *(weights * travel)[order]]).clip(min=0)
    slopes = np.diff(imports) / travel[order]
    factors = {int(column): -slope for column, slope in zip(columns[order], slopes, strict=True) if slope}
    return {first: 1.0} | factors, imports[0] - slopes @ least[order]


@dataclass
class Compiled:
    matrices: Matrices = field(default_factory=Matrices)
    choices: Choices = field(default_factory=Choices)
    member_of_column: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    """A number for each member, and `NOBODY` for the community's own columns."""

    def variables(self, lower: Floats | float, upper: Floats, members: Indices | int = NOBODY) -> Linear:
        """New columns, one for each upper bound that is above its lower one."""
        least = np.broadcast_to(lower, upper.shape).astype(float)
        free = np.flatnonzero(least < upper)
        columns = self.matrices.columns + np.arange(len(free))
        self.matrices = self.matrices.with_columns(least[free], upper[free], np.zeros(len(free), bool))
        self.member_of_column = np.append(self.member_of_column, np.broadcast_to(members, upper.shape)[free])
        return Linear(free, columns, np.ones(len(free)), np.where(least < upper, 0.0, upper))

    def append(self, other: "Compiled") -> Indices:
        """Add another program beside this one, and give the columns that it takes."""
        own, new, choices = self.matrices, other.matrices, other.choices
        both = own.with_columns(new.lower, new.upper, new.integer)
        self.matrices = both.with_block(
            CompressedRows.of(new.matrix, own.columns), new.row_lower, new.row_upper
        )
        rows = np.where(choices.row < 0, -1, choices.row + own.rows)
        self.choices = self.choices.extended(choices.first + own.columns, choices.second + own.columns, rows)
        self.member_of_column = np.append(self.member_of_column, other.member_of_column)
        return own.columns + np.arange(new.columns)

    def relaxed(self, columns: NDArray[np.bool_]) -> "Compiled":
        """The same program, without integers or either/or choices among these columns."""
        kept, choices = ~columns[self.choices.first], self.choices
        return Compiled(
            replace(self.matrices, integer=self.matrices.integer & ~columns),
            Choices(choices.first[kept], choices.second[kept], choices.row[kept]),
            self.member_of_column,
        )

    def require(self, body: Linear, lower: Floats | float = -np.inf, upper: Floats | float = np.inf) -> range:
        first_row = self.matrices.rows
        self.matrices = self.matrices.with_rows(body, lower, upper)
        return range(first_row, self.matrices.rows)

    @contextmanager
    def temporary_rows(self, rows: range) -> Iterator[None]:
        """Let these rows bind only until the `with` block ends."""
        try:
            yield
        finally:
            self.matrices = self.matrices.without_rows(rows)

    def part(self, columns: Indices, rows: Indices, rest: Floats | None = None) -> "Compiled":
        """These sorted columns and rows alone, with every other column held as it is in `rest`."""
        lp, choices = self.matrices, self.choices
        matrix, fixed = lp.matrix[rows], np.zeros(len(rows))
        if rest is not None:
            others = rest.copy()
            others[columns] = 0
            fixed = matrix @ others
        bounds = lp.row_lower[rows] - fixed, lp.row_upper[rows] - fixed, lp.lower[columns], lp.upper[columns]
        kept = np.isin(choices.first, columns)
        first, second = (np.searchsorted(columns, side[kept]) for side in (choices.first, choices.second))
        row = np.where(choices.row[kept] < 0, -1, np.searchsorted(rows, choices.row[kept]))
        return Compiled(
            Matrices([CompressedRows.of(matrix[:, columns])], *bounds, lp.integer[columns]),
            Choices(first, second, row),
        )
