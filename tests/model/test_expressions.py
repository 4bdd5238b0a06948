import numpy as np
import pytest

from flexops.model.block import Block, compiled, total
from flexops.model.program import Program
from tests.sites import fields, home, problem

EQUATIONS = [
    lambda a, b, c: a - (0.9 * b + 2 * (0.95 * a - c / 0.8 - 3)),
    lambda a, b, c: -(a + b) * 4 + (c - a) / 2 - a,
    lambda a, b, c: 7 - (1 - 0.3 * (a / 10 - 0.8) / 0.2) * 5,
    lambda a, b, c: total([a, -b, 2 * c, a - c, b / 4, -(a + 1), 0 * c], len(a)),
    lambda a, b, c: np.array([0.5, -2, 3]) @ np.array([a, b - 1, c + a]),
]


@pytest.fixture
def variables():
    m = Block(problem(fields(home())))
    declared = [m.variables(name, 0, np.array([1, 0, 2, 3])) for name in "abc"]
    Program().add(m)
    return declared


@pytest.mark.parametrize("equation", EQUATIONS)
def test_a_compiled_expression_gives_what_the_same_arithmetic_gives_on_numbers(variables, equation):
    x = np.random.default_rng(0).uniform(-5, 5, 9)
    numbers = np.insert(x.reshape(3, 3), 1, 0, axis=1)
    assert compiled(equation(*variables))(x) == pytest.approx(equation(*numbers).astype(float))


@pytest.mark.parametrize("equation", [lambda a, b: a * b, lambda a, b: a / (b + 1), lambda a, b: a**2])
def test_a_nonlinear_equation_is_refused(variables, equation):
    with pytest.raises(TypeError, match="must be linear"):
        compiled(equation(*variables[:2]))


def test_one_name_cannot_stand_for_two_equations(variables):
    m = Block(problem(fields(home())))
    m.equal("balance", variables[0], 0)
    with pytest.raises(ValueError, match="already have something called balance"):
        m.equal("balance", variables[1], 0)
