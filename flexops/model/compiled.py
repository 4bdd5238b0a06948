"""A program as solvers see it: matrices that may grow, and the either/or choices among their columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from flexops.model.choices import Choices
from flexops.model.linear import Indices, Linear, Matrices
from flexops.site.time import Floats


@dataclass
class Compiled:
    matrices: Matrices = field(default_factory=Matrices)
    choices: Choices = field(default_factory=Choices)

    def require(self, body: Linear, lower: Floats | float = -np.inf, upper: Floats | float = np.inf) -> range:
        first_row = self.matrices.rows
        self.matrices = self.matrices.with_rows(body, lower, upper)
        return range(first_row, self.matrices.rows)

    @contextmanager
    def meanwhile(self, rows: range) -> Iterator[None]:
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
        return Compiled(Matrices(matrix[:, columns], *bounds, lp.whole[columns]), Choices(first, second, row))
