"""No kilowatt is sold twice: which windows' offers can be accepted together.

An offer is for at least its power or energy, so a schedule that delivers the top steps of some
windows delivers all their lower steps too. One schedule for each set of windows is a proof.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations, product

from flexops.model.backend import InfeasibleError, OutOfTimeError
from flexops.model.block import NEGLIGIBLE, Block
from flexops.model.model import Model
from flexops.model.problem import Problem
from flexops.model.schedule import Schedule
from flexops.planning.budget import Budget
from flexops.planning.concessions import concessions_for
from flexops.planning.window import hold_unmovable, offered_kwh, periods_of, stay_near_baseline
from flexops.site.market import Window

MAX_PROOFS = 60

Group = frozenset[Window]


def exclusive_groups(
    problem: Problem, baseline: Schedule, top_kwh: Mapping[Window, float], budget: Budget
) -> list[Group]:
    """Groups of windows such that any one step from each group can be delivered with the others.

    What cannot be proven, for want of time or among very many windows, is made exclusive.
    """
    groups = [frozenset([window]) for window in top_kwh]
    for pair in combinations(top_kwh, 2):
        if (periods_of(pair[0], problem.horizon) & periods_of(pair[1], problem.horizon)).any():
            groups = _merged(groups, frozenset(pair))
    if len(groups) < 2:
        return groups

    model = Model(replace(problem, concessions=concessions_for(baseline.shortfalls)))
    hold_unmovable(model, baseline)
    proven: set[Group] = set()
    for _ in range(MAX_PROOFS):
        sale = next((sale for sale in _sales(groups) if sale not in proven), None)
        if sale is None:
            return groups
        if _deliverable(
            model, baseline, {window: kwh for window, kwh in top_kwh.items() if window in sale}, budget
        ):
            proven.add(sale)
        else:
            groups = _merged(groups, sale)
    return [frozenset(top_kwh)]


def _sales(groups: list[Group]) -> Iterator[Group]:
    """Every way to accept two or more windows with at most one from each group, the smallest first."""
    ordered = [sorted(group, key=lambda window: window.id) for group in groups]
    for size in range(2, len(groups) + 1):
        for some in combinations(ordered, size):
            yield from map(frozenset, product(*some))


def _merged(groups: list[Group], windows: Group) -> list[Group]:
    apart = [group for group in groups if not group & windows]
    return [*apart, frozenset().union(*(group for group in groups if group & windows))]


def _deliverable(model: Model, baseline: Schedule, sold_kwh: Mapping[Window, float], budget: Budget) -> bool:
    m, net_kw = Block(model.problem), model.community.net_kw
    stay_near_baseline(m, net_kw, baseline, sold_kwh)
    for window, kwh in sold_kwh.items():
        sale = m.child(m.owner)
        sale.at_most("sold", -offered_kwh(sale, net_kw, baseline, window), NEGLIGIBLE - kwh)
    # Any valid schedule will do. Minimising cost only steers the solver away from clashes.
    effort = replace(budget.effort(model.problem.site, gap=float("inf")), seconds=budget.left / 2)
    try:
        with model.program.meanwhile(model.program.add(m)):
            model.optimiser.minimise(model.cost_eur, effort)
    except (InfeasibleError, OutOfTimeError):
        return False
    return True
