"""Members' meters and their wiring, the pool between them, and the limits on their net power.

Members with the same tariff are interchangeable in the pool, so it has variables for each
tariff and not for each member. The optimum is the same and is found many times faster.

A key that allots in proportion is not linear where tariffs differ. Pool energy is then valued at the mean of
their prices, weighted by what the meters do at rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flexops.assets.asset import Asset, Firmness, Limit, Operation, Terms
from flexops.core.time import Floats
from flexops.model.block import Block, terms, total
from flexops.model.peak_charge import peak_eur
from flexops.model.pool import CLOSED
from flexops.model.problem import Owner, Problem
from flexops.model.trades import netting_windows
from flexops.site.community import GridService
from flexops.site.members import Member
from flexops.site.pool import FIXED, OPTIMAL

HEAT_DEMAND = Limit("heat_demand_kw", "kW", Firmness.CONNECTION)
HEAT_DUMPED = Limit("min_load", "kW", Firmness.CONNECTION)
CONTRACTED = Limit("contracted_kw", "kW", Firmness.CONNECTION)
FEED_IN = Limit("export_kw", "kW", Firmness.CONNECTION)

CONNECTION: Owner = "", "connection"
SHARED_IMPORT, SHARED_EXPORT = (
    Limit(field, "kW", Firmness.CONNECTION) for field in ("import_kw", "export_kw")
)
EXACT_KEY_UP_TO = 100
"""With more members than this, a fixed key is planned as a proportional one."""
_INVERTER = Limit("inverters.power_kw", "kW", Firmness.CONNECTION)


@dataclass(frozen=True)
class MeterTerms:
    member: Member
    block: Block
    operations: Sequence[tuple[Asset, Operation]]
    net_kw: Terms
    """As the load and the assets add up to it."""
    import_kw: Terms
    export_kw: Terms
    """These two are as billed."""
    netted_kw: Terms | None
    """The rest of its power, which cancels within the netting time; None where that is one period."""
    buy_price: Floats
    sell_price: Floats
    own_eur_per_hour: Terms
    """Wear, discomfort and fuel: the costs that arise behind the meter."""
    peak_eur: Terms
    """What the plan adds to each month's peak charge. It belongs to no one period."""

    @property
    def at_rest_kw(self) -> Floats:
        """With the load and the sun alone."""
        sun = (plan.unattended_kw for _, plan in self.operations if plan.unattended_kw is not None)
        return sum(sun, self.block.problem.inputs.load_kw(self.member))


@dataclass(frozen=True)
class Group:
    """Meters that trade as one."""

    meters: Sequence[MeterTerms]
    buy_kw: Terms
    sell_kw: Terms
    pool_in_kw: Terms
    pool_out_kw: Terms
    eur_per_hour: Terms
    """All that its members pay, pool trades included."""


@dataclass(frozen=True)
class Community:
    block: Block
    groups: Sequence[Group]
    net_kw: Terms
    eur_per_hour: Terms
    has_fixed_key: bool
    """Then each share has rows of its own, which subproblems could not share out. And a meter would gain by
    importing and exporting at once, so that a search among those choices is long and finds little."""

    @property
    def meters(self) -> list[MeterTerms]:
        return [meter for group in self.groups for meter in group.meters]

    @property
    def operations(self) -> dict[Owner, Operation]:
        return {
            (meter.member.id, asset.id): plan for meter in self.meters for asset, plan in meter.operations
        }


def operate_member(m: Block, member: Member) -> tuple[list[tuple[Asset, Operation]], Terms]:
    """Everything behind a meter, and the net power that it adds up to."""
    assets = sorted(member.assets, key=lambda asset: asset.id)
    operations = [(asset, m.operate(member.id, asset)) for asset in assets]
    _balance_heat(m, member, [operation for _, operation in operations])
    powers = [
        m.problem.inputs.load_kw(member).astype(object),
        *(operation.power_kw for _, operation in operations),
    ]
    return operations, total([*powers, *keep_wiring(m, member, operations)], len(m.periods))


def _balance_heat(m: Block, member: Member, operations: list[Operation]) -> None:
    """Supply meets demand exactly, so that no heat is dumped, and the member pays for the gas."""
    periods = len(m.periods)
    supplies = [operation.heat_kw for operation in operations if operation.heat_kw is not None]
    if supplies or member.heat_demand_kw:
        lacking, dumped = m.variables("heat_lacking_kw"), m.variables("heat_dumped_kw")
        m.equal("heat", total(supplies, periods) + lacking - dumped, m.problem.inputs.heat_demand_kw(member))
        m.keep_below(HEAT_DEMAND, lacking, 0)
        m.keep_below(HEAT_DUMPED, dumped, 0)
    if burnt := [operation.gas_kw for operation in operations if operation.gas_kw is not None]:
        m.pay(m.values(m.problem.site.tariff_of(member).gas or 0) * total(burnt, periods))


def build_meter(m: Block, member: Member) -> MeterTerms:
    periods, tariff, netted = len(m.periods), m.problem.site.tariff_of(member), None
    operations, net = operate_member(m, member)
    windows = netting_windows(m.periods, tariff.netting_minutes)
    if windows is None:
        drawn, fed = imported, exported = m.split(("import_kw", "export_kw"), net, member.most_export_kw)
    else:
        drawn, fed, hours = m.variables("drawn_kw"), m.variables("fed_kw"), m.periods.hours
        m.equal("unnetted", drawn - fed, net)
        each = [np.flatnonzero(windows == window) for window in np.unique(windows)]
        means = terms(hours[own] / hours[own].sum() @ net[own] for own in each)
        sides = m.split(("import_kw", "export_kw"), means, member.most_export_kw)
        imported, exported = (side.repeat(list(map(len, each))) for side in sides)
        m.equal("netting", (netted := m.variables("netted_kw", -np.inf)) + imported - exported, net)
    m.keep_below(CONTRACTED, drawn, member.contracted_kw)
    m.keep_below(CONTRACTED if member.export_kw is None else FEED_IN, fed, member.most_export_kw)

    own = total((cost for block in m.walk() for cost in block.costs), periods)
    buy, sell = (m.values(price or 0) for price in (tariff.buy, tariff.sell))
    peak = peak_eur(m, member, drawn)
    return MeterTerms(member, m, operations, net, imported, exported, netted, buy, sell, own, peak)


def build_community(m: Block, *, separate_bills: bool = False) -> Community:
    """With `separate_bills` every member is a group of its own, so that its bill can be constrained."""
    periods, pool, members = len(m.periods), m.problem.pool, m.problem.members
    is_fixed = (pool.key == FIXED) & (len(members) <= EXACT_KEY_UP_TO)
    meters = [build_meter(m.child((member.id, None)), member) for member in members]
    alike: dict[object, list[MeterTerms]] = {}
    for meter in meters:
        is_apart = separate_bills or (meter.member.id in pool.shares and is_fixed.any())
        key = meter.member.id if is_apart else (meter.buy_price.tobytes(), meter.sell_price.tobytes())
        alike.setdefault(key, []).append(meter)
    is_shared_out = (pool.key != OPTIMAL) & (pool.key != CLOSED)
    means = _mean_prices(meters, is_shared_out & ~is_fixed, is_shared_out) if is_shared_out.any() else None
    groups = [_build_group(m.child(m.owner), own, means) for own in alike.values()]

    net, netted = (
        m.variables("net_kw", -np.inf, np.inf),
        (one.netted_kw for one in meters if one.netted_kw is not None),
    )
    m.equal("pool", total((group.pool_in_kw - group.pool_out_kw for group in groups), periods), 0)
    m.equal("net", net, total([*(group.buy_kw - group.sell_kw for group in groups), *netted], periods))
    if is_fixed.any():
        fed_in = m.variables("fed_in_kw")
        m.equal("fed_in", fed_in, total((group.sell_kw + group.pool_out_kw for group in groups), periods))
        for number, group in enumerate(groups):
            # Whoever takes its share feeds nothing in itself.
            share = pool.shares.get(group.meters[0].member.id, 0.0)
            allotted = share * (fed_in - group.sell_kw - group.pool_out_kw)
            m.at_most(f"share_{number}", group.pool_in_kw[is_fixed], allotted[is_fixed])
    keep_connection(m, net)
    costs = total((group.eur_per_hour for group in groups), periods)
    return Community(m, groups, net, costs, bool(is_fixed.any()))


def _mean_prices(meters: Sequence[MeterTerms], *pro_rata: NDArray[np.bool_]) -> Floats:
    """The importers' buy price and the exporters' sell price, where that side shares pro rata; else NaN."""
    at_rest_kw, can_feed = np.array([one.at_rest_kw for one in meters]), np.zeros((len(meters), 1))
    can_feed[[any(asset.can_generate for asset, _ in one.operations) for one in meters]] = 1
    weights = at_rest_kw.clip(0) + 1e-9, (-at_rest_kw).clip(0) + 1e-9 * can_feed + 1e-15
    prices = [one.buy_price for one in meters], [one.sell_price for one in meters]
    return np.where(pro_rata, np.average(prices, axis=1, weights=weights).round(9), np.nan)


def _build_group(m: Block, meters: Sequence[MeterTerms], mean_prices: Floats | None) -> Group:
    periods, pool, first = len(m.periods), m.problem.pool, meters[0]
    buy, sell, most = m.variables("buy_kw"), m.variables("sell_kw"), np.where(pool.key == CLOSED, 0, np.inf)
    pool_in, pool_out = m.variables("pool_in_kw", 0, most), m.variables("pool_out_kw", 0, most)

    m.equal("imports", buy + pool_in, total((meter.import_kw for meter in meters), periods))
    m.equal("exports", sell + pool_out, total((meter.export_kw for meter in meters), periods))

    costs = [first.buy_price * buy, -first.sell_price * sell, *(meter.own_eur_per_hour for meter in meters)]
    if most.any():
        costs += [pool.fee * pool_in, pool.price * (pool_in - pool_out)]
    if mean_prices is not None:
        dearer, cheaper = np.nan_to_num([first.buy_price - mean_prices[0], mean_prices[1] - first.sell_price])
        costs += [dearer * pool_in, cheaper * pool_out]
    return Group(meters, buy, sell, pool_in, pool_out, total(costs, periods))


def keep_wiring(m: Block, member: Member, operations: Sequence[tuple[Asset, Operation]]) -> list[Terms]:
    """Give what each inverter clips off PV that cannot be told to give less."""
    periods, clipped = len(m.periods), []
    for number, group in enumerate(member.power_groups):
        own = [(asset, operation) for asset, operation in operations if asset.id in group.assets]
        power = total((operation.power_kw for _, operation in own), periods)
        if group.storage:
            roofs = [op for asset, op in operations if asset.is_solar]
            sun_kw = -sum(
                (op.unattended_kw for op in roofs if op.unattended_kw is not None), np.zeros(periods)
            )
            rest_kw = m.problem.inputs.load_kw(member) - sun_kw
            if group.most_kw == np.inf:
                m.at_most(f"own_use_{number}", -power, rest_kw.clip(0))
            else:
                # The surplus shrinks with the PV's output, so that none is left once that is capped to zero.
                share = np.divide(-rest_kw, sun_kw, out=np.zeros(periods), where=sun_kw > 0).clip(0, 1)
                capped = share * (sun_kw + total((op.power_kw for op in roofs), periods))
                m.at_most(f"own_generation_{number}", power + capped, group.most_kw - rest_kw.clip(max=0))
            continue
        free = (op.unattended_kw for a, op in own if op.unattended_kw is not None and not a.can_be_capped)
        excess_kw = (group.least_kw - sum(free, np.zeros(periods))).clip(0)
        clipped.append(m.variables(f"clipped_{number}_kw", 0, excess_kw))
        through = m.variables(f"inverter_{number}_kw", -np.inf, np.inf)
        m.equal(f"inverter_{number}", through, power + clipped[-1])
        m.keep_above(_INVERTER, through, group.least_kw)
        m.keep_below(_INVERTER, through, group.most_kw)
    return clipped


def keep_connection(m: Block, net_kw: Terms) -> None:
    """`net_kw` must be plain variables."""
    if connection := m.problem.site.connection:
        own = m.child(CONNECTION)
        own.keep_below(SHARED_IMPORT, net_kw, connection.import_kw or np.nan)
        own.keep_above(SHARED_EXPORT, net_kw, -connection.most_export_kw)


def owner_of(service: GridService) -> Owner:
    """A service belongs to no member."""
    return "", service.id


def services_due(problem: Problem) -> list[GridService]:
    """Those that bind in some period of the horizon."""
    due = (service for service in problem.services if service.periods(problem.periods).any())
    return sorted(due, key=lambda service: service.id)


def keep_services(m: Block, net_kw: Terms) -> None:
    """`net_kw` must be plain variables."""
    for service in services_due(m.problem):
        ceiling = np.where(service.periods(m.periods), service.ceiling_kw, np.nan)
        m.child(owner_of(service)).keep_below(Limit(service.field, "kW", Firmness.TARGET), net_kw, ceiling)


def cap_kw(problem: Problem) -> Floats:
    """The lowest ceiling in each period of the horizon, the connection's included, or else NaN."""
    connection = problem.site.connection
    cap = np.full(len(problem.horizon), (connection and connection.import_kw) or np.nan)
    for service in problem.services:
        cap = np.fmin(cap, np.where(service.periods(problem.horizon.periods), service.ceiling_kw, np.nan))
    return cap
