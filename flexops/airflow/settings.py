"""The names by which a deployment and its DAGs find each other."""

import os
from pathlib import Path

from flexops.core.basis import Mode
from flexops.core.errors import InputError
from flexops.pipeline.key import REHEARSALS
from flexops.store.address import beneath, s3_path, state_folder

SITES_VARIABLE = "FLEXOPS_SITES"
OUT_VARIABLE = "FLEXOPS_OUT"
SOLVER_POOL = "solver"
MOST_SOLVER_SLOTS = 6
"""Two fewer than `parallelism` in airflow.cfg, so that hourly runs never wait for day-ahead solves."""
ALERT = "GATE AT RISK"
"""How an alert starts, in the triggerer's log."""


def sites_folder() -> Path:
    folder = Path(os.environ.get(SITES_VARIABLE, ""))
    if not (folder.is_absolute() and folder.is_dir()):
        raise _unusable(SITES_VARIABLE, "the absolute path of the folder of sites, which must exist")
    return folder


def out_of(mode: Mode = Mode.LIVE) -> str:
    out = os.environ.get(OUT_VARIABLE, "")
    # Each of Airflow's processes may have its own working folder.
    if not (s3_path(out) or Path(out).is_absolute()):
        raise _unusable(OUT_VARIABLE, "the absolute path of the folder for the tables, or s3://bucket/prefix")
    state_folder(out)
    return beneath(out, REHEARSALS) if mode is Mode.REHEARSAL else out


def _unusable(variable: str, wanted: str) -> InputError:
    given = os.environ.get(variable) or "not set"
    return InputError(f"{variable} is {given}. For every Airflow component, set it to {wanted}.")
