import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from flexops.planning.day_ahead.curve import CostEnvelope, CostLine

PRICES = np.linspace(0, 1, 101)
schedules = st.lists(st.tuples(st.integers(1, 50), st.integers(0, 30)), max_size=12)


def best(lines, price):
    return min(lines, key=lambda line: line.net_cost(price))


@settings(derandomize=True, max_examples=100, deadline=None)
@given(schedules, st.sampled_from([1e-9, 0.5, 3]))
def test_the_error_bound_holds_at_every_price_and_takes_about_two_solves_a_step(points, allowed):
    lines = [CostLine(energy, cost, None) for energy, cost in [(0, 0), *points]]
    envelope, price, solves = CostEnvelope(lines[0], 0, 1), 1, 0
    while price is not None:
        envelope.add(best(lines, price), price, best(lines, price).net_cost(price))
        price, solves = envelope.next_price(allowed), solves + 1

    steps = [line for _, line in envelope.steps()]
    true_error = max(best(steps, p).net_cost(p) - best(lines, p).net_cost(p) for p in PRICES)
    assert true_error <= envelope.error() + 1e-9 <= allowed + 2e-9
    assert solves <= 2 * len(steps) + 2


def test_a_threshold_is_where_two_lines_cross():
    envelope = CostEnvelope(CostLine(0, 10, None), 10, 1)
    for energy, cost in [(4, 11), (5, 13), (6, 12), (7, 14)]:
        envelope.add(CostLine(energy, cost, None), 1, 6)
    assert [(price, line.energy_kwh) for price, line in envelope.steps()] == [(0, 0), (0.25, 4), (0.5, 6)]
