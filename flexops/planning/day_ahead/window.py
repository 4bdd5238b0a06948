"""What selling in a window asks of the community, and which windows' offers can be accepted together.

No kilowatt is sold twice. An offer is for at least its power or energy, so a schedule that delivers the top
steps of some windows delivers all their lower steps too. One schedule for each set of windows is a proof.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray

from flexops.assets.asset import HeatRole, Terms
from flexops.core.direction import Direction
from flexops.core.orders import Order
from flexops.core.time import Floats, Horizon
from flexops.model.block import NEGLIGIBLE, Block
from flexops.model.model import Model
from flexops.model.problem import Owner, Problem
from flexops.model.schedule import Schedule
from flexops.planning.budget import Budget
from flexops.planning.day_ahead.baseline import model_around
from flexops.planning.uncertainty import Uncertainty
from flexops.site.products import RequestedWindow, Window
from flexops.solver.backend import InfeasibleError, OutOfTimeError

# The baseline is a solver's answer, so it holds only to the solver's tolerance.
_ROUNDING_KW = 1e-9
_HALF_WATT_KW = 0.0005

MAX_PROOFS = 60
_CENT = 0.01

Group = frozenset[Window]


def periods_of(window: Window, horizon: Horizon) -> NDArray[np.bool_]:
    return horizon.between(window.start, window.end)


def hours_of(window: Window, horizon: Horizon) -> float:
    return float(periods_of(window, horizon).sum() * horizon.hours)


def kw_per_kwh(window: Window, horizon: Horizon, baseline: Schedule) -> Floats:
    """What each kWh of a flat offer takes in each of its periods. All 0 if the baseline meets a request."""
    inside = periods_of(window, horizon)
    asked_kw = window.asked_kw(baseline.net_kw) if isinstance(window, RequestedWindow) else 1.0 * inside
    asked_kw = np.where(asked_kw < _HALF_WATT_KW, 0, asked_kw)[inside]
    return asked_kw / (asked_kw.sum() * horizon.hours or 1)


def offered_kwh(m: Block, net_kw: Terms, baseline: Schedule, window: Window) -> Terms:
    """The energy that the change from the baseline is worth to the buyer."""
    inside = periods_of(window, m.horizon)
    change = window.sign * (net_kw - baseline.net_kw)[inside]
    energy = m.variable("offered_kwh")
    if window.shape == "flat":
        m.at_most("block", energy * kw_per_kwh(window, m.horizon, baseline), change + _ROUNDING_KW)
    else:
        m.at_most("total", energy, m.horizon.hours * (change + _ROUNDING_KW).sum(keepdims=True))
    return energy


def curve_margin_kwh(
    window: Window,
    horizon: Horizon,
    baseline: Schedule,
    uncertainty: Uncertainty,
    cars_kw: Mapping[Owner, Floats],
) -> float:
    """What is held back from the top step for forecast errors, and for its cars that may be away."""
    lost = (uncertainty.unavailable_share[o] * (window.sign * kw).clip(min=0) for o, kw in cars_kw.items())
    kw = sum(lost, uncertainty.margin_kw[window.direction])[periods_of(window, horizon)]
    if not (profile := kw_per_kwh(window, horizon, baseline)).any():
        return 0
    # The margin follows a request's profile, so it is whole only where most is asked.
    return float((kw[profile > 0].max() if window.shape == "flat" else kw.mean()) / profile.max())


def stay_near_baseline(m: Block, net_kw: Terms, baseline: Schedule, windows: Iterable[Window]) -> None:
    """Keep within the tolerance outside the windows."""
    tolerance = m.problem.site.flexibility.tolerance_kw
    if tolerance is not None:
        outside = ~np.any([periods_of(window, m.horizon) for window in windows], axis=0)
        m.within(
            "tolerance",
            (net_kw - baseline.net_kw)[outside],
            -tolerance - _ROUNDING_KW,
            tolerance + _ROUNDING_KW,
        )


def hold_unmovable(model: Model, baseline: Schedule) -> None:
    """Keep each asset that may not move, and all of an estimated member's, on its baseline."""
    movable = model.problem.site.flexibility.movable
    m = Block(model.problem)
    for meter in model.community.meters:
        estimated = meter.member.id in model.problem.estimated
        for asset, operation in meter.operations:
            is_held = estimated or (movable is not None and asset.type not in movable)
            # A heat store only follows the sources of heat.
            if is_held and asset.heat_role is not HeatRole.STORE:
                plan = baseline.assets[owner := (meter.member.id, asset.id)]
                m.child(owner).equal(
                    "held",
                    operation.controlled_kw,
                    np.where(np.isnan(plan.setpoint_kw), plan.power_kw, plan.setpoint_kw),
                )
    model.program.add(m)


@dataclass(frozen=True)
class Sale:
    """A window's top step."""

    energy_kwh: float
    income_eur: float
    change_kw: Mapping[str, Floats] = field(default_factory=dict, compare=False)
    """At each member's meter, in the schedule that delivers it, if that is at hand."""

    @classmethod
    def at(cls, price_eur_per_kwh: float, energy_kwh: float) -> "Sale":
        return cls(energy_kwh, price_eur_per_kwh * energy_kwh)


@dataclass(frozen=True)
class CurveSales:
    """What the curves already offer."""

    tops: Mapping[Window, Sale]
    groups: Sequence[Group]

    def taken_kw(self, horizon: Horizon, direction: Direction) -> Floats:
        """The change that reserve comes on top of; infinite where it would undo or blur a delivery."""
        taken = np.zeros(len(horizon))
        for window in self.tops:
            stacks = window.direction == direction and window.shape == "flat"
            power = self.tops[window].energy_kwh / hours_of(window, horizon) if stacks else np.inf
            taken = np.maximum(taken, np.where(periods_of(window, horizon), power, 0))
        return taken

    def orders(self, horizon: Horizon, windows: Group) -> list[Order]:
        """As if these windows' top steps were awarded."""
        orders = []
        for window in sorted(windows, key=lambda window: window.id):
            sale, inside = self.tops[window], np.flatnonzero(periods_of(window, horizon))
            terms = {"start": horizon.starts[inside[0]], "end": horizon.periods.edges[inside[-1] + 1]}
            orders.append(
                Order(
                    product="curves",
                    window=window.id,
                    energy_kwh=sale.energy_kwh,
                    price_eur_per_kwh=sale.income_eur / sale.energy_kwh,
                    **terms | window.model_dump(include={"direction", "shape"}),
                )
            )
        return orders


def exclusive_groups(
    problem: Problem, baseline: Schedule, tops: Mapping[Window, Sale], budget: Budget
) -> list[Group]:
    """Groups of windows such that any one step from each group can be delivered with the others.

    What cannot be proven, for want of time or among very many windows, is made exclusive.
    """
    groups = [frozenset([window]) for window in tops]
    for pair in combinations(tops, 2):
        overlap = (periods_of(pair[0], problem.horizon) & periods_of(pair[1], problem.horizon)).any()
        if overlap or problem.site.flexibility.no_member_pays_more:
            groups = _merged(groups, frozenset(pair))
    if len(groups) < 2:
        return groups

    model = model_around(problem, baseline, for_curves=True)
    hold_unmovable(model, baseline)
    proven: set[Group] = set()
    for _ in range(MAX_PROOFS):
        windows = next((some for some in acceptances(groups) if len(some) > 1 and some not in proven), None)
        if windows is None:
            return groups
        if _works(
            model, baseline, {window: sale for window, sale in tops.items() if window in windows}, budget
        ):
            proven.add(windows)
        else:
            groups = _merged(groups, windows)
    return [frozenset(tops)]


def acceptances(groups: Sequence[Group]) -> Iterator[Group]:
    """Every way to accept at most one window from each group, starting with none."""
    ordered = [sorted(group, key=lambda window: window.id) for group in groups]
    for size in range(len(groups) + 1):
        for some in combinations(ordered, size):
            yield from map(frozenset, product(*some))


def deliver(model: Model, baseline: Schedule, sales: Mapping[Window, Sale]) -> range:
    """Add the rows that make the model deliver these sales."""
    m, net_kw = Block(model.problem), model.community.net_kw
    if sales:
        stay_near_baseline(m, net_kw, baseline, sales)
    for window, sale in sales.items():
        part = m.child(m.owner)
        part.at_most("sold", -offered_kwh(part, net_kw, baseline, window), NEGLIGIBLE - sale.energy_kwh)
    return model.program.add(m)


def _merged(groups: list[Group], windows: Group) -> list[Group]:
    apart = [group for group in groups if not group & windows]
    return [*apart, frozenset().union(*(group for group in groups if group & windows))]


def _works(model: Model, baseline: Schedule, sales: Mapping[Window, Sale], budget: Budget) -> bool:
    """Whether the sales can be delivered together, for no more than they earn."""
    effort = replace(budget.effort(model.problem.site, gap=_CENT, relative_gap=0.01), seconds=budget.left / 2)
    if model.is_decomposed:
        # If a subproblem cannot deliver its share, the whole program is tried, which may take far too long.
        effort = replace(effort, seconds=min(effort.seconds, 2 * model.problem.site.solver.search_seconds))
        # So each begins with the share that it had in the windows' own schedules.
        model.start_near(baseline, *(sale.change_kw for sale in sales.values()))
    try:
        with model.program.temporary_rows(deliver(model, baseline, sales)):
            cost = model.optimiser.minimise(model.cost_eur, effort).value
    except (InfeasibleError, OutOfTimeError):
        return False
    return cost - baseline.cost_eur <= sum(sale.income_eur for sale in sales.values()) + _CENT
