"""HiGHS, in this process. It keeps its basis from one solve to the next."""

from collections.abc import Mapping

import highspy
import numpy as np

from flexops.core.errors import FlexopsError
from flexops.core.time import Floats
from flexops.solver.backend import Incumbent, InfeasibleError, OutOfTimeError, Vertex
from flexops.solver.linear import Matrices

_Status = highspy.HighsModelStatus
_NO_SOLUTION = (_Status.kInfeasible, _Status.kUnboundedOrInfeasible)
_PRESOLVE_PAYS_COLUMNS = 10_000


class Session:
    """A HiGHS object that is told only what has changed."""

    def __init__(self, options: Mapping[str, float | bool]) -> None:
        self.highs = highspy.Highs()
        self.highs.silent()
        for name, value in {"threads": 1, **options}.items():
            self.highs.setOptionValue(name, value)
        self.loaded = Matrices()
        self.cost = np.empty(0)

    def load(self, lp: Matrices, cost: Floats) -> None:
        highs, old = self.highs, self.loaded
        columns, rows = old.columns, old.rows
        if lp.columns > columns:
            highs.addVars(lp.columns - columns, lp.lower[columns:], lp.upper[columns:])
        if lp.rows > rows:
            new = lp.matrix[rows:] if rows else lp.matrix
            bounds = lp.row_lower[rows:], lp.row_upper[rows:]
            highs.addRows(lp.rows - rows, *bounds, new.nnz, new.indptr, new.indices, new.data)

        moved = np.flatnonzero((lp.lower[:columns] != old.lower) | (lp.upper[:columns] != old.upper))
        if (lp.lower[moved] == lp.upper[moved]).sum() > max(columns / 3, _PRESOLVE_PAYS_COLUMNS):
            # Presolve, which a basis turns off, now leaves so little that a cold start is the faster.
            highs.clearSolver()
        highs.changeColsBounds(len(moved), moved, lp.lower[moved], lp.upper[moved])
        moved = np.flatnonzero(
            (lp.row_lower[:rows] != old.row_lower) | (lp.row_upper[:rows] != old.row_upper)
        )
        highs.changeRowsBounds(len(moved), moved, lp.row_lower[moved], lp.row_upper[moved])
        moved = np.flatnonzero(cost != np.pad(self.cost, (0, lp.columns - columns)))
        highs.changeColsCost(len(moved), moved, cost[moved])
        self.loaded, self.cost = lp, cost

    def make_integer(self) -> None:
        integer = np.flatnonzero(self.loaded.integer)
        self.highs.changeColsIntegrality(len(integer), integer, np.ones(len(integer), np.uint8))

    def run(self, seconds: float) -> highspy.HighsModelStatus:
        # HiGHS counts its limit from when the object was made.
        self.highs.setOptionValue("time_limit", self.highs.getRunTime() + max(seconds, 0))
        self.highs.run()
        return _Status(self.highs.getModelStatus())


class Highs:
    name = "highs"

    def __init__(self) -> None:
        self._options: dict[str, int] = {}
        self._session: Session | None = None
        self._basis: highspy.HighsBasis | None = None

    def expect_copies(self) -> None:
        """Devex pricing and scaling by the largest entry solve those in about 60 % of the time."""
        self._options = {"simplex_dual_edge_weight_strategy": 1, "simplex_scale_strategy": 4}

    def release_memory(self) -> None:
        if self._session:
            self._basis, self._session = self._session.highs.getBasis(), None

    def relax(self, lp: Matrices, cost: Floats, seconds: float) -> Vertex:
        self._session = session = self._session or Session(self._options)
        session.load(lp, cost)
        if self._basis and self._basis.valid:
            # HiGHS refuses it if the program has grown since, and then starts cold.
            session.highs.setBasis(self._basis)
        self._basis = None
        status = session.run(seconds)
        if status not in (_Status.kOptimal, _Status.kTimeLimit, *_NO_SOLUTION):
            # A basis that has gone numerically stale is cured by a cold start.
            session.highs.clearSolver()
            status = session.run(seconds)
        if status == _Status.kTimeLimit:
            raise OutOfTimeError
        _check(status)
        solution = session.highs.getSolution()
        return Vertex(np.array(solution.col_value), np.array(solution.col_dual), np.array(solution.row_dual))

    def search(
        self, mip: Matrices, cost: Floats, start: Floats | None, gap: float, seconds: float
    ) -> Incumbent:
        session = Session({"mip_rel_gap": 0.0, "mip_abs_gap": gap, "mip_allow_restart": False})
        highs = session.highs
        session.load(mip, cost)
        session.make_integer()
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start)), start)
            # With a good schedule in hand the work is proof, and these only delay it.
            for heuristic in ("rins", "rens", "root_reduced_cost", "feasibility_jump"):
                highs.setOptionValue(f"mip_heuristic_run_{heuristic}", False)
        if (status := session.run(seconds)) != _Status.kTimeLimit:
            _check(status)
        solution = highs.getSolution()
        return Incumbent(
            np.array(solution.col_value) if solution.value_valid else None, highs.getInfo().mip_dual_bound
        )


def _check(status: highspy.HighsModelStatus) -> None:
    if status in _NO_SOLUTION:
        raise InfeasibleError
    if status != _Status.kOptimal:
        raise FlexopsError(f"HiGHS stopped with the status {status.name}. Try the other solver, cbc.")
