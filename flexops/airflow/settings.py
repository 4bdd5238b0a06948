"""The names by which a deployment and its DAGs find each other."""

import os

from flexops.core.basis import Mode
from flexops.pipeline.key import REHEARSALS
from flexops.store.address import beneath

SITES_VARIABLE = "FLEXOPS_SITES"
OUT_VARIABLE = "FLEXOPS_OUT"
SOLVER_POOL = "solver"
ALERT = "GATE AT RISK"
"""How an alert starts, in the triggerer's log."""


def out_of(mode: Mode) -> str:
    out = os.environ[OUT_VARIABLE]
    return beneath(out, REHEARSALS) if mode is Mode.REHEARSAL else out
