"""CBC, as a program that reads an MPS file. Its basis is kept in a file from one solve to the next.

Builds of CBC differ, and users bring their own. So each answer is verified against the program, by the
Karush-Kuhn-Tucker conditions, before it is used.
"""

import os
import re
import shutil
import subprocess
import sysconfig
import tempfile
import time
import weakref
from dataclasses import replace
from pathlib import Path

import numpy as np

from flexops.core.errors import FlexopsError
from flexops.core.time import Floats
from flexops.solver.backend import Incumbent, InfeasibleError, OutOfTimeError, Vertex
from flexops.solver.highs import Session
from flexops.solver.linear import Matrices

_GRACE_SECONDS = 5
# A gate that is months away gives more time than the system can wait for.
_LONGEST_SECONDS = 86_400
# It waits for a line from us or for our death, even by SIGKILL, then ends CBC and removes the folder.
_JANITOR = 'trap "" TERM HUP; read -r line; kill -s TERM 0; rm -rf -- "$0"'
# Builds after 2.10 tighten bounds in place. Their duals then belong to another program, and they give no
# status when that finds it infeasible. CBC 2.10 passes over these options.
_KEEP_BOUNDS = ["-boundPropLevel", "off", "-singletonBounds", "off"]
_COLD_STARTS = (["-dualSimplex"], ["-presolve", "off", "-primalSimplex"])
_HEADER_BYTES = 16

# MPS readers drop a row without bounds, which would shift the rows after it.
_FAR = 1e12

# A hundred times the solvers' own, which apply to the program as they have scaled it.
_TOLERANCE = 1e-5


def executable() -> str:
    """The program that FLEXOPS_CBC names, or else `cbc` on PATH, or else the cbc extra's."""
    named = os.environ.get("FLEXOPS_CBC")
    found = shutil.which(named or "cbc")
    if named and not found:
        raise FlexopsError(f"FLEXOPS_CBC is {named}, which is not a program. Give CBC's path, or unset it.")
    # The extra's own `cbc` is a Python script, which would start an interpreter for every solve.
    if not found or Path(found).resolve() == Path(sysconfig.get_path("scripts")).resolve() / "cbc":
        found = _from_extra() or found
    if not found:
        raise FlexopsError("CBC is not installed. Put `cbc` on PATH, or install flexops with its cbc extra.")
    return str(Path(found).absolute())


def _from_extra() -> str | None:
    try:
        import cbcbox
    except ImportError:
        return None
    return str(cbcbox.cbc_bin_path())


class Cbc:
    name = "cbc"

    def __init__(self) -> None:
        self._executable = executable()
        self._folder = Path(tempfile.mkdtemp(prefix="flexops-cbc-"))
        self._janitor = subprocess.Popen(
            ["/bin/sh", "-c", _JANITOR, self._folder], stdin=subprocess.PIPE, process_group=0
        )
        weakref.finalize(self, self._janitor.communicate, b"\n")
        self._basis = self._folder / "basis.bas"
        # Builds after 2.10 write a basis only to a file that exists.
        self._basis.touch()

    def expect_copies(self) -> None:
        """Its defaults stay."""

    def release_memory(self) -> None:
        """It holds none between solves."""

    def relax(self, lp: Matrices, cost: Floats, seconds: float) -> Vertex:
        deadline = time.monotonic() + seconds
        write_mps(self._folder / "model.mps", lp, cost, integer=False)
        warm = ["-basisIn", self._basis.name, "-presolve", "off", "-dualSimplex"]
        for method in (warm, *_COLD_STARTS) if self._basis.stat().st_size else _COLD_STARTS:
            outcome, log = self._run([*method, "-basisOut", self._basis.name], deadline)
            if outcome.startswith("Stopped"):
                raise OutOfTimeError
            # Only a cold start's word is taken that there is no solution.
            if "infeasible" in outcome.lower() and method is not warm:
                raise InfeasibleError
            if outcome.startswith("Optimal") and (vertex := self._read(lp)) and is_optimal(lp, cost, vertex):
                return vertex
        raise self._failure(outcome, log)

    def search(
        self, mip: Matrices, cost: Floats, start: Floats | None, gap: float, seconds: float
    ) -> Incumbent:
        deadline = time.monotonic() + seconds
        write_mps(self._folder / "model.mps", mip, cost, integer=True)
        options = ["-ratioGap", "0", "-allowableGap", repr(gap)]
        if start is not None:
            lines = (f"{column} c{column} {round(start[column])}\n" for column in np.flatnonzero(mip.integer))
            (self._folder / "start.txt").write_text("".join(lines))
            options += ["-mipStart", "start.txt"]
        for method in (["-solve"], ["-preprocess", "off", "-solve"]):
            outcome, log = self._run([*options, *method], deadline)
            if "infeasible" in outcome.lower():
                raise InfeasibleError
            answer = self._read(mip)
            x = answer.x if answer and is_integer_feasible(mip, answer.x) else None
            if outcome.startswith("Stopped"):
                return Incumbent(x, _lower_bound(log))
            if outcome.startswith("Optimal") and x is not None:
                return Incumbent(x, float(cost @ x) - (gap if "gap" in outcome else 0))
        raise self._failure(outcome, log)

    def _run(self, options: list[str], deadline: float) -> tuple[str, str]:
        """The first line of the solution file, which says how the solve ended, and the log."""
        outcome, solution = self._folder / "outcome.txt", self._folder / "solution.bin"
        outcome.unlink(missing_ok=True)
        solution.unlink(missing_ok=True)
        seconds = min(deadline - time.monotonic(), _LONGEST_SECONDS)
        if seconds <= 0:
            return "Stopped", ""
        command = [self._executable, "model.mps", "-timeMode", "elapsed", "-seconds", f"{seconds:.3f}"]
        command += [*_KEEP_BOUNDS, *options, "-solution", outcome.name, "-saveSolution", solution.name]
        try:
            ran = subprocess.run(
                command,
                cwd=self._folder,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                timeout=seconds + _GRACE_SECONDS,
                process_group=self._janitor.pid,
            )
        except subprocess.TimeoutExpired:
            return "Stopped", ""
        except OSError as error:
            raise self._failure("", str(error)) from None
        return outcome.read_text().partition("\n")[0] if outcome.exists() else "", ran.stdout + ran.stderr

    def _read(self, lp: Matrices) -> Vertex | None:
        """The binary solution, since the text has only eight digits. None unless its columns fit.

        It holds the counts of rows and columns, the objective, then the values and duals of each.
        """
        file = self._folder / "solution.bin"
        content = file.read_bytes() if file.exists() else b""
        if len(content) < _HEADER_BYTES:
            return None
        # A search may have dropped redundant rows, so the count is the file's and not the program's.
        rows, columns = np.frombuffer(content, np.int32, 2).tolist()
        if columns != lp.columns or len(content) != _HEADER_BYTES + 16 * (rows + columns):
            return None
        numbers = np.frombuffer(content, np.float64, offset=_HEADER_BYTES).copy()
        _, row_duals, x, column_duals = np.split(numbers, np.cumsum([rows, rows, columns]))
        return Vertex(x, column_duals, row_duals)

    def _failure(self, outcome: str, log: str) -> FlexopsError:
        if outcome.startswith("Optimal"):
            outcome = "the answer that it calls optimal does not pass verification"
        return FlexopsError(
            f"CBC failed: {outcome or log[-500:].strip()}. Try the other solver, highs, "
            f"or set FLEXOPS_CBC to another build than {self._executable}."
        )


def _lower_bound(log: str) -> float:
    """What a stopped search has proven, less the log's rounding: to three decimals, or to six digits."""
    printed = re.findall(r"^Lower bound:\s+(-?[\d.]+(?:e[-+]?\d+)?)", log, re.MULTILINE)
    if not printed:
        return -np.inf
    bound = float(printed[-1])
    return bound - max(5e-4, 5e-6 * abs(bound))


def write_mps(path: Path, lp: Matrices, cost: Floats, *, integer: bool) -> None:
    """Columns and rows are numbered, so no user's text reaches a solver."""
    unbounded = np.isinf(lp.row_lower) & np.isinf(lp.row_upper)
    session = Session({})
    session.load(replace(lp, row_upper=np.where(unbounded, _FAR, lp.row_upper)), cost)
    if integer:
        session.make_integer()
    session.highs.writeModel(str(path))


def is_feasible(lp: Matrices, x: Floats) -> bool:
    """Whether x obeys every bound and every row. Integer columns may be fractional."""
    return bool(np.all(_slacks(lp, x) >= -_TOLERANCE))


def is_integer_feasible(mip: Matrices, x: Floats) -> bool:
    return is_feasible(mip, x) and bool(np.all(np.abs(x - x.round())[mip.integer] <= _TOLERANCE))


def is_optimal(lp: Matrices, cost: Floats, vertex: Vertex) -> bool:
    """Whether x is feasible and its duals prove that nothing costs less."""
    if len(vertex.row_duals) != lp.rows or not is_feasible(lp, vertex.x):
        return False
    size = 1 + np.abs(cost) + np.abs(vertex.row_duals) @ abs(lp.matrix)
    reduced_cost = cost - vertex.row_duals @ lp.matrix
    is_stationary = np.abs(reduced_cost - vertex.column_duals) <= _TOLERANCE * size
    # Complementary slackness: a positive dual needs a lower bound that binds, a negative one an upper.
    duals = np.append(vertex.column_duals / size, vertex.row_duals / (1 + np.abs(cost).max(initial=0)))
    slack = np.where(duals > 0, *_slacks(lp, vertex.x))
    return bool(np.all(is_stationary) and np.all(np.minimum(np.abs(duals), slack) <= _TOLERANCE))


def _slacks(lp: Matrices, x: Floats) -> Floats:
    """How far columns, then rows, are above their lower and below their upper bounds, for their size."""
    values, size = np.append(x, lp.matrix @ x), 1 + np.append(np.abs(x), abs(lp.matrix) @ np.abs(x))
    lower, upper = np.append(lp.lower, lp.row_lower), np.append(lp.upper, lp.row_upper)
    return np.array([(values - lower) / size, (upper - values) / size])
