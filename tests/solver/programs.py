"""Programs written out as numbers."""

import numpy as np
from scipy import sparse

from flexops.solver.linear import CompressedRows, Matrices

INF = np.inf


def program(rows, upper, integer=False):
    """Each row is (least, factors, most). Every column starts at zero."""
    least, factors, most = (np.array(part, float) for part in zip(*rows, strict=True))
    columns = np.zeros(len(upper)), np.array(upper, float), np.full(len(upper), integer)
    return Matrices([CompressedRows.of(sparse.csr_array(factors))], least, most, *columns)
