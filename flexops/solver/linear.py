"""Linear functions and linear programs as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from flexops.core.time import Floats

Indices = NDArray[np.intp]


def fitted(x: Floats, columns: int) -> Floats:
    return x[:columns] if len(x) >= columns else np.pad(x, (0, columns - len(x)))


@dataclass(frozen=True)
class Linear:
    """A column of linear expressions. Columns that the program gains later count for nothing.

    It is held as coordinates, in which entries may repeat, so that arithmetic only joins arrays.
    """

    rows: Indices
    columns: Indices
    factors: Floats
    constant: Floats

    # Makes `array * linear` call `__rmul__`.
    __array_ufunc__ = None

    @classmethod
    def of(cls, coefficients: Floats) -> "Linear":
        """One expression."""
        columns = np.flatnonzero(coefficients)
        return cls(np.zeros_like(columns), columns, coefficients[columns], np.zeros(1))

    @classmethod
    def of_columns(cls, columns: Indices) -> "Linear":
        return cls(np.arange(len(columns)), columns, np.ones(len(columns)), np.zeros(len(columns)))

    @classmethod
    def of_numbers(cls, constant: Floats) -> "Linear":
        return cls(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0), constant)

    @classmethod
    def stacked(cls, parts: Sequence["Linear"]) -> "Linear":
        firsts = accumulate((len(part) for part in parts[:-1]), initial=0)
        return cls(
            np.concatenate([part.rows + first for part, first in zip(parts, firsts, strict=True)]),
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.factors for part in parts]),
            np.concatenate([part.constant for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.constant)

    def __call__(self, x: Floats) -> Floats:
        if not len(self.columns):
            return self.constant + 0.0
        values = fitted(x, self.columns.max() + 1)[self.columns]
        return np.bincount(self.rows, self.factors * values, len(self)) + self.constant

    def __add__(self, other: "Linear | Floats | float") -> "Linear":
        if not isinstance(other, Linear):
            return Linear(self.rows, self.columns, self.factors, self.constant + other)
        assert len(self) == len(other)
        return Linear(
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.factors, other.factors]),
            self.constant + other.constant,
        )

    def __sub__(self, other: "Linear | Floats | float") -> "Linear":
        return self + -1.0 * other

    def __rmul__(self, factor: NDArray[Any] | float) -> "Linear":
        """By one number, or by one for each expression."""
        each = factor[self.rows] if isinstance(factor, np.ndarray) else factor
        return Linear(self.rows, self.columns, each * self.factors, factor * self.constant)

    def __getitem__(self, which: Indices | NDArray[np.bool_]) -> "Linear":
        """These expressions, in this order. One may be taken more than once."""
        taken = np.arange(len(self))[which]
        counts = np.bincount(self.rows, minlength=len(self))
        firsts, sizes = (counts.cumsum() - counts)[taken], counts[taken]
        rows = np.repeat(np.arange(len(taken)), sizes)
        entries = np.argsort(self.rows, kind="stable")[
            np.arange(len(rows)) + (firsts - sizes.cumsum() + sizes)[rows]
        ]
        return Linear(rows, self.columns[entries], self.factors[entries], self.constant[taken])

    def totals(self, group: Indices, groups: int) -> "Linear":
        """The sum in each group, given each expression's group."""
        constant = np.bincount(group, self.constant, groups).astype(float)
        return Linear(group[self.rows], self.columns, self.factors, constant)

    def sum(self, weights: Floats | float = 1) -> "Linear":
        return (weights * self).totals(np.zeros(len(self), np.intp), 1)

    def value(self, x: Floats) -> float:
        return float(self(x).sum())

    def coefficients(self, columns: int) -> Floats:
        return np.bincount(self.columns, self.factors, columns).astype(float)

    def matrix(self, columns: int) -> sparse.csr_array:
        matrix = sparse.csr_array((self.factors, (self.rows, self.columns)), shape=(len(self), columns))
        matrix.eliminate_zeros()
        return matrix

    def range(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The least and the most of each expression while x stays within its bounds."""
        places, each = np.unique(self.rows * len(lower) + self.columns, return_inverse=True)
        factors = np.bincount(each, self.factors, len(places))
        (rows, columns), factors = np.divmod(places[factors != 0], len(lower) or 1), factors[factors != 0]
        ends = np.sort([factors * lower[columns], factors * upper[columns]], axis=0)
        least, most = (np.bincount(rows, end, len(self)) + self.constant for end in ends)
        return least, most


@dataclass(frozen=True)
class Pins:
    """Columns and rows that are held at a value for some solves."""

    columns: dict[int, float] = field(default_factory=dict)
    rows: dict[int, float] = field(default_factory=dict)

    def __or__(self, other: "Pins") -> "Pins":
        return Pins(self.columns | other.columns, self.rows | other.rows)


def _none() -> Floats:
    return np.empty(0)


class CompressedRows(NamedTuple):
    """The arrays of a `csr_array`."""

    data: Floats
    indices: NDArray[np.int32]
    indptr: NDArray[np.int32]

    @classmethod
    def of(cls, matrix: sparse.csr_array, first_column: int = 0) -> Self:
        return cls(
            matrix.data, matrix.indices.astype(np.int32) + first_column, matrix.indptr.astype(np.int32)
        )


def _joined(blocks: Sequence[Linear | CompressedRows], columns: int) -> CompressedRows:
    """The expressions are compressed together, since each time takes scipy long to set up."""
    loose = [Linear.of_numbers(np.empty(0)), *(one for one in blocks if isinstance(one, Linear))]
    data, indices, indptr = CompressedRows.of(Linear.stacked(loose).matrix(columns))
    parts, row = [(data[:0], indices[:0], indptr[:1])], 0
    for block in blocks:
        if isinstance(block, Linear):
            ends = indptr[row : (row := row + len(block)) + 1]
            parts.append((data[ends[0] : ends[-1]], indices[ends[0] : ends[-1]], np.diff(ends)))
        else:
            parts.append((block.data, block.indices, np.diff(block.indptr)))
    data, indices, counts = map(np.concatenate, zip(*parts, strict=True))
    return CompressedRows(data, indices, counts.cumsum(dtype=np.int32))


@dataclass(frozen=True)
class Matrices:
    """row_lower <= matrix @ x <= row_upper and lower <= x <= upper, with some x integer."""

    blocks: list[Linear | CompressedRows] = field(default_factory=list)
    """The matrix's rows. They are joined only when it is asked for, and then once for all copies of this."""
    row_lower: Floats = field(default_factory=_none)
    row_upper: Floats = field(default_factory=_none)
    lower: Floats = field(default_factory=_none)
    upper: Floats = field(default_factory=_none)
    integer: NDArray[np.bool_] = field(default_factory=lambda: np.empty(0, bool))

    @property
    def columns(self) -> int:
        return len(self.lower)

    @property
    def rows(self) -> int:
        return len(self.row_lower)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        whole = self.blocks[0] if len(self.blocks) == 1 else None
        if not isinstance(whole, CompressedRows):
            self.blocks[:] = [whole := _joined(self.blocks, self.columns)]
        return sparse.csr_array(tuple(whole), shape=(self.rows, self.columns))

    def with_columns(self, lower: Floats, upper: Floats, integer: NDArray[np.bool_]) -> Self:
        return replace(
            self,
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
            integer=np.append(self.integer, integer),
        )

    def with_rows(self, body: Linear, lower: Floats | float, upper: Floats | float) -> Self:
        return self.with_block(body, lower - body.constant, upper - body.constant)

    def with_block(self, rows: Linear | CompressedRows, lower: Floats, upper: Floats) -> Self:
        return replace(
            self,
            blocks=[*self.blocks, rows],
            row_lower=np.append(self.row_lower, lower),
            row_upper=np.append(self.row_upper, upper),
        )

    def without_rows(self, rows: range) -> Self:
        """The rows stay, unbounded, so that a solver's basis stays valid."""
        row_lower, row_upper = self.row_lower.copy(), self.row_upper.copy()
        row_lower[rows], row_upper[rows] = -np.inf, np.inf
        return replace(self, row_lower=row_lower, row_upper=row_upper)

    def pinned(self, pins: Pins) -> Self:
        if not (pins.columns or pins.rows):
            return self
        lower, upper = self.lower.copy(), self.upper.copy()
        row_lower, row_upper = self.row_lower.copy(), self.row_upper.copy()
        for low, high, held in ((lower, upper, pins.columns), (row_lower, row_upper, pins.rows)):
            low[list(held)] = high[list(held)] = list(held.values())
        return replace(self, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)
