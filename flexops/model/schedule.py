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
from flexops.model.trades import Prices, Trades, share_of, trade
from flexops.site.pool import FIXED, PROPORTIONAL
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
    netted_kw: Floats | float = 0
    """What cancels within the netting time, and so is in no trade."""

    @property
    def net_kw(self) -> Floats:
        return self.buy_kw + self.pool_in_kw - self.sell_kw - self.pool_out_kw + self.netted_kw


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
        return Schedule(self._values(community.net_kw, x), self._meters(x), assets, self._shortfalls(x))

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

    def _meters(self, x: Floats) -> dict[str, MeterSchedule]:
        m, meters = self._community.block, self._community.meters
        trades, schedules = self._trades(x), {}
        for i, meter in enumerate(meters):
            own = m.periods.hours * self._values(meter.own_eur_per_hour, x)
            netted = 0.0 if meter.netted_kw is None else self._values(meter.netted_kw, x)
            powers = trades.buy_kw[i], trades.sell_kw[i], trades.pool_in_kw[i], trades.pool_out_kw[i]
            plan = MeterSchedule(*powers, trades.eur[i] + own, own, netted)
            if len(meter.peak_eur):
                drawn_kw = (
                    self._values(meter.import_kw, x) if meter.netted_kw is None else plan.net_kw.clip(0)
                )
                plan = replace(plan, cost_eur=plan.cost_eur + incurred_eur(m.problem, meter.member, drawn_kw))
            schedules[meter.member.id] = plan
        return schedules

    def _trades(self, x: Floats) -> Trades:
        """By the key itself, where the equations may only come near it."""
        m, meters = self._community.block, self._community.meters
        buy, sell = np.array([(meter.buy_price, meter.sell_price) for meter in meters]).swapaxes(0, 1)
        prices = Prices.of(buy, sell, m.problem.pool, [meter.member.id for meter in meters])
        imported = np.array([self._values(meter.import_kw, x) for meter in meters])
        exported = np.array([self._values(meter.export_kw, x) for meter in meters])
        if {FIXED, PROPORTIONAL} & set(prices.key):
            return trade(imported - exported, prices, m.periods.hours)
        # A group's pool trades are shared in proportion to what each member imports or exports.
        pooled = np.array([self._pooled(group, x) for group in self._community.groups])
        share_in, share_out = pooled.repeat([len(g.meters) for g in self._community.groups], axis=0).swapaxes(
            0, 1
        )
        return Trades.of(
            imported, exported, share_in * imported, share_out * exported, prices, m.periods.hours
        )

    def _pooled(self, group: Group, x: Floats) -> list[Floats]:
        sides = (group.pool_in_kw, group.buy_kw), (group.pool_out_kw, group.sell_kw)
        return [share_of(part := self._values(pool, x), part + self._values(rest, x)) for pool, rest in sides]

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


def emissions_kg(problem: Problem, schedule: Schedule) -> Floats | None:
    """The CO2 in each period; None if the site gives no factors."""
    if (co2 := problem.site.co2) is None:
        return None
    hours, nothing = problem.horizon.hours, np.zeros(len(problem.horizon))
    bought_kw = sum((meter.buy_kw for meter in schedule.meters.values()), nothing)
    gas_kw = sum((plan.gas_kw for plan in schedule.assets.values() if plan.gas_kw is not None), nothing)
    return hours * (problem.inputs.values(co2.grid_kg_per_kwh) * bought_kw + co2.gas_kg_per_kwh * gas_kw)
