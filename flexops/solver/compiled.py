"""A program as solvers see it: matrices that may grow, and the either/or choices among their columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from flexops.core.time import Floats
from flexops.solver.choices import Choices
from flexops.solver.linear import Indices, Linear, Matrices

NOBODY = -1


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
        shifted = sparse.csr_array(
            (new.matrix.data, new.matrix.indices + own.columns, new.matrix.indptr),
            shape=(new.rows, both.columns),
        )
        self.matrices = both.with_matrix(shifted, new.row_lower, new.row_upper)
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
            Matrices(matrix[:, columns], *bounds, lp.integer[columns]), Choices(first, second, row)
        )
