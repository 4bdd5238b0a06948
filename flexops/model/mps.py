"""A program as an MPS file. Columns and rows are numbered, so no user's text reaches a solver."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from flexops.model.highs import Session
from flexops.model.linear import Matrices
from flexops.site.time import Floats

# MPS readers drop a row without bounds, which would shift the rows after it.
_FAR = 1e12


def write_mps(path: Path, lp: Matrices, cost: Floats, *, whole: bool) -> None:
    unbounded = np.isinf(lp.row_lower) & np.isinf(lp.row_upper)
    session = Session()
    session.load(replace(lp, row_upper=np.where(unbounded, _FAR, lp.row_upper)), cost)
    if whole:
        session.make_whole()
    session.highs.writeModel(str(path))
