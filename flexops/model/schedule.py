"""A solution as numbers by member, asset and period."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flexops.assets.asset import STORED, Operation, State, Terms
from flexops.core.time import Floats
from flexops.model.block import NEGLIGIBLE, compiled
from flexops.model.community import Community, Group
from flexops.model.peak_charge import incurred_eur
from flexops.model.problem import Owner, Problem, States
from flexops.solver.linear import Linear


@dataclass(frozen=True)
class AssetSchedule:
    type: str
    power_kw: Floats
    setpoint_kw: Floats
    """NaN where the asset is left to the weather."""
    state: Mapping[str, Floats]
    """At each period's end."""
    temperature_c: Floats | None
    heat_kw: Floats | None = None
    gas_kw: Floats | None = None

    @property
    def stored_kwh(self) -> Floats | None:
        return self.state.get(STORED)

    def state_after(self, period: int) -> State:
        return {name: float(values[period]) for name, values in self.state.items()}


@dataclass(frozen=True)
class MeterSchedule:
    buy_kw: Floats
    sell_kw: Floats
    pool_in_kw: Floats
    pool_out_kw: Floats
    cost_eur: Floats
    own_cost_eur: Floats

    @property
    def net_kw(self) -> Floats:
        return self.buy_kw + self.pool_in_kw - self.sell_kw - self.pool_out_kw


@dataclass(frozen=True)
class Shortfall:
    """How far a limit was missed in each period."""

    owner: Owner
    field: str
    unit: str
    forced: bool
    """True if the limit could not be met; false if giving way was cheaper."""
    amount: Floats


@dataclass(frozen=True)
class Schedule:
    net_kw: Floats
    meters: Mapping[str, MeterSchedule]
    assets: Mapping[Owner, AssetSchedule]
    shortfalls: Sequence[Shortfall]

    @property
    def cost_eur(self) -> float:
        return float(sum(meter.cost_eur.sum() for meter in self.meters.values()))

    def states_after(self, period: int) -> States:
        return {owner: plan.state_after(period) for owner, plan in self.assets.items() if plan.state}

    def spread(self, problem: Problem) -> "Schedule":
        """From an aggregated problem's periods to its horizon's. Powers are held, and states move evenly."""
        inputs, start = problem.inputs, problem.whole_start
        if inputs.edges is None:
            return self
        edges, counts = inputs.edges, inputs.spread(np.diff(inputs.edges).astype(float))

        def held(part: Any) -> Any:
            arrays = {name: values for name, values in vars(part).items() if isinstance(values, np.ndarray)}
            return replace(part, **{name: inputs.spread(values) for name, values in arrays.items()})

        def evenly(first: float, values: Floats) -> Floats:
            return np.asarray(np.interp(np.arange(edges[-1]) + 1, edges, [first, *values]))

        meters = {
            member: replace(meter, cost_eur=meter.cost_eur / counts, own_cost_eur=meter.own_cost_eur / counts)
            for member, meter in zip(self.meters, map(held, self.meters.values()), strict=True)
        }
        assets = {
            owner: replace(held(plan), state={n: evenly(start[owner][n], v) for n, v in plan.state.items()})
            for owner, plan in self.assets.items()
        }
        return Schedule(
            inputs.spread(self.net_kw), meters, assets, [held(short) for short in self.shortfalls]
        )


class Readout:
    """Reads a community's schedule from any number of solutions, compiling each expression once."""

    def __init__(self, community: Community) -> None:
        self._community = community
        self._compiled: dict[int, Linear] = {}

    def __call__(self, x: Floats) -> Schedule:
        community = self._community
        assets: dict[Owner, AssetSchedule] = {
            (meter.member.id, asset.id): self._asset(asset.type, operation, x)
            for meter in community.meters
            for asset, operation in meter.operations
        }
        meters = {
            member: meter for group in community.groups for member, meter in self._meters(group, x).items()
        }
        return Schedule(self._values(community.net_kw, x), meters, assets, self._shortfalls(x))

    def _values(self, terms: Terms, x: Floats) -> Floats:
        if id(terms) not in self._compiled:
            self._compiled[id(terms)] = compiled(terms)
        return self._compiled[id(terms)](x)

    def _asset(self, kind: str, operation: Operation, x: Floats) -> AssetSchedule:
        setpoint = self._values(operation.controlled_kw, x)
        if operation.unattended_kw is not None:
            setpoint = np.where(np.abs(setpoint - operation.unattended_kw) < NEGLIGIBLE, np.nan, setpoint)
        state = {name: self._values(terms, x) for name, terms in operation.state.items()}
        optional = operation.temperature_c, operation.heat_kw, operation.gas_kw
        values = (None if terms is None else self._values(terms, x) for terms in optional)
        return AssetSchedule(kind, self._values(operation.power_kw, x), setpoint, state, *values)

    def _meters(self, group: Group, x: Floats) -> dict[str, MeterSchedule]:
        """A group's pool trades are shared in proportion to what each member imports or exports."""
        m = self._community.block
        pool = m.problem.site.pool
        price, fee = (m.values(pool.price), m.values(pool.fee)) if pool else (0.0, 0.0)
        share_in = _share(self._values(group.pool_in_kw, x), self._values(group.buy_kw, x))
        share_out = _share(self._values(group.pool_out_kw, x), self._values(group.sell_kw, x))
        schedules = {}
        for meter in group.meters:
            imported, exported = self._values(meter.import_kw, x), self._values(meter.export_kw, x)
            pool_in, pool_out = share_in * imported, share_out * exported
            buy, sell = imported - pool_in, exported - pool_out
            traded = (
                meter.buy_price * buy - meter.sell_price * sell + (price + fee) * pool_in - price * pool_out
            )
            own = m.periods.hours * self._values(meter.own_eur_per_hour, x)
            peak = incurred_eur(m.problem, meter.member, imported) if len(meter.peak_eur) else 0
            schedules[meter.member.id] = MeterSchedule(
                buy, sell, pool_in, pool_out, m.periods.hours * traded + own + peak, own
            )
        return schedules

    def _shortfalls(self, x: Floats) -> list[Shortfall]:
        shortfalls = []
        for block in self._community.block.walk():
            for kept in block.limits:
                if kept.shortfall is not None or (kept.owner, kept.limit.field) in block.problem.concessions:
                    missed = np.nan_to_num(kept.sign * (kept.bound - self._values(kept.variables, x)))
                    if (counts := missed > NEGLIGIBLE / 10).any():
                        limit, amount = kept.limit, np.where(counts, missed, 0)
                        forced = limit.eur_per_unit_hour is None
                        shortfalls.append(Shortfall(kept.owner, limit.field, limit.unit, forced, amount))
        return shortfalls


def _share(part: Floats, rest: Floats) -> Floats:
    return np.divide(part, part + rest, out=np.zeros_like(part), where=part + rest > 0)


def emissions_kg(problem: Problem, schedule: Schedule) -> Floats | None:
    """The CO2 in each period; None if the site gives no factors."""
    if (co2 := problem.site.co2) is None:
        return None
    hours, nothing = problem.horizon.hours, np.zeros(len(problem.horizon))
    bought_kw = sum((meter.buy_kw for meter in schedule.meters.values()), nothing)
    gas_kw = sum((plan.gas_kw for plan in schedule.assets.values() if plan.gas_kw is not None), nothing)
    return hours * (problem.inputs.values(co2.grid_kg_per_kwh) * bought_kw + co2.gas_kg_per_kwh * gas_kw)
