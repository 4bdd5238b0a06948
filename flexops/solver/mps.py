"""A program as an MPS file. Columns and rows are numbered, so no user's text reaches a solver."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from flexops.core.time import Floats
from flexops.solver.highs import Session
from flexops.solver.linear import Matrices

# MPS readers drop a row without bounds, which would shift the rows after it.
_FAR = 1e12


def write_mps(path: Path, lp: Matrices, cost: Floats, *, integer: bool) -> None:
    unbounded = np.isinf(lp.row_lower) & np.isinf(lp.row_upper)
    session = Session({})
    session.load(replace(lp, row_upper=np.where(unbounded, _FAR, lp.row_upper)), cost)
    if integer:
        session.make_integer()
    session.highs.writeModel(str(path))
