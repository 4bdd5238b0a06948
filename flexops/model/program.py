"""Blocks of equations compiled to matrices, once. Planners add blocks; solvers see only what is new."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from flexops.core.time import Floats
from flexops.model.block import Block, Either, Variable, compiled
from flexops.solver.compiled import NOBODY, Compiled
from flexops.solver.linear import Indices, Linear, Pins


class Program(Compiled):
    def __init__(self) -> None:
        super().__init__()
        self._members: dict[str, int] = {"": NOBODY}
        self.period_of_column: Indices = np.empty(0, np.intp)
        """Up to the last block's columns: each variable's place in its array, which for most is a period."""

    def add(self, block: Block) -> range:
        """Compile a block and its children, and give the rows that they take. Theirs are then dropped."""
        first_row, blocks = self.matrices.rows, list(block.walk())
        variables = [
            [term for term in chain(*part.declared.values()) if type(term) is Variable] for part in blocks
        ]
        self._add_variables(list(chain(*variables)))
        members = [self._members.setdefault(part.owner[0], len(self._members) - 1) for part in blocks]
        self.member_of_column = np.append(
            self.member_of_column, np.repeat(members, [len(own) for own in variables])
        )
        if rows := [row for part in blocks for row in part.rows.values()]:
            body, lower, upper = map(np.concatenate, zip(*rows, strict=True))
            self.require(compiled(body), lower, upper)
        if eithers := [either for part in blocks for either in part.eithers]:
            self._add_choices(eithers)
        for part in blocks:
            # On a large site they take more memory than the matrices.
            part.rows.clear()
        return range(first_row, self.matrices.rows)

    def number_of(self, member: str) -> int:
        return self._members[member]

    def span(self, expressions: Iterable[Any]) -> tuple[Floats, Floats]:
        """The least and the most that each can be, by its variables' bounds alone."""
        return compiled(expressions).range(self.matrices.lower, self.matrices.upper)

    def pins(self, variables: Iterable[Variable], to: Floats | float) -> Pins:
        """Hold variables at one value, or each at its value in a solution."""
        columns = [variable.column for variable in variables]
        return Pins({column: float(to[column] if isinstance(to, np.ndarray) else to) for column in columns})

    def _add_variables(self, variables: Sequence[Variable]) -> None:
        first = self.matrices.columns
        for column, variable in enumerate(variables, first):
            variable.column = column
        self.period_of_column = np.append(
            np.pad(self.period_of_column, (0, first - len(self.period_of_column))),
            np.array([variable.period for variable in variables], np.intp),
        )
        self.matrices = self.matrices.with_columns(
            np.array([variable.least for variable in variables], float),
            np.array([variable.most for variable in variables], float),
            np.array([variable.is_switch for variable in variables], bool),
        )

    def _add_choices(self, eithers: Sequence[Either]) -> None:
        first = np.array([variable.column for either in eithers for variable in either.first], np.intp)
        second = np.array([variable.column for either in eithers for variable in either.second], np.intp)
        split = np.concatenate([np.full(len(e.first), e.difference is not None) for e in eithers])
        row = np.full(len(first), -1)
        if split.any():
            difference = compiled(chain(*(e.difference for e in eithers if e.difference is not None)))
            # A meter can export only what its assets can generate: most choices end here.
            least, most = difference.range(self.matrices.lower, self.matrices.upper)
            upper = self.matrices.upper.copy()
            upper[first[split]] = np.minimum(upper[first[split]], most.clip(min=0))
            upper[second[split]] = np.minimum(upper[second[split]], (-least).clip(min=0))
            self.matrices = replace(self.matrices, upper=upper)
            parts = Linear.of_columns(first[split]) - Linear.of_columns(second[split])
            row[split] = self.require(parts - difference, 0, 0)
        open_ = (self.matrices.upper[first] > 0) & (self.matrices.upper[second] > 0)
        self.choices = self.choices.extended(first[open_], second[open_], row[open_])
