import numpy as np
import pytest

from flexops.solver.backend import Vertex
from flexops.solver.cbc import is_integer_feasible, is_optimal
from tests.solver.programs import INF, program

# 3 kW from two sources of 2 kW, which cost 1 and 4. The second sets the price.
DISPATCH, COST = program([(3, [1, 1], INF)], upper=[2, 2]), np.array([1.0, 4])


def proves(x, column_duals, row_duals):
    return is_optimal(DISPATCH, COST, Vertex(*(np.array(v, float) for v in (x, column_duals, row_duals))))


@pytest.mark.parametrize("rounding", [0, 1e-7, -1e-7])
def test_the_optimum_is_accepted_with_a_solvers_rounding(rounding):
    assert proves([2 + rounding, 1 + rounding], [-3, rounding], [4 + rounding])


@pytest.mark.parametrize(
    ("x", "column_duals", "row_duals"),
    [
        pytest.param([2, 0.999], [-3, 0], [4], id="misses the row"),
        pytest.param([3, 0], [0, 3], [1], id="exceeds a bound"),
        pytest.param([1, 2], [0, 3], [1], id="another vertex"),
        pytest.param([2, 2], [-3, 0], [4], id="prices a slack row"),
        pytest.param([2, 1], [0, 0], [0], id="duals of another cost"),
        pytest.param([2, 1], [-3, 0], [], id="lacks a row"),
        pytest.param([2, np.nan], [-3, 0], [4], id="not a number"),
    ],
)
def test_any_other_answer_is_refused(x, column_duals, row_duals):
    assert not proves(x, column_duals, row_duals)


@pytest.mark.parametrize(("x", "valid"), [([1, 2], True), ([1.5, 1.5], False), ([1, 1], False)])
def test_a_searchs_answer_must_be_feasible_and_integer(x, valid):
    mip = program([(3, [1, 1], INF)], upper=[2, 2], integer=True)
    assert is_integer_feasible(mip, np.array(x, float)) is valid
