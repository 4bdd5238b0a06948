"""The physics behind one meter: each asset's own, the heat control, and local control with no plan."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import inf

from flexops.assets.asset import Asset, HeatRole
from flexops.assets.physics import Advance, Interval, Motion, State, World, at_full_heat, clamp
from flexops.model.problem import Owner, Problem, States
from flexops.site.members import Member

Setpoints = Mapping[Owner, float | None]
"""An asset whose set-point is None or absent is left to itself."""
Motions = dict[Owner, Motion]

_BALANCED_KW = 1e-6


def _while_there(
    is_there: list[bool], advance: Advance, interval: Interval, state: State, setpoint_kw: float | None
) -> Motion:
    return advance(interval, state, setpoint_kw) if is_there[interval.period] else Motion(0.0, state)


class MemberPhysics:
    def __init__(
        self, problem: Problem, member: Member, physics: Callable[[Asset, World], Advance] | None = None
    ) -> None:
        """`physics` replaces each asset's nominal physics."""
        inputs = problem.inputs
        self.assets: dict[Owner, Asset] = {
            (member.id, a.id): a for a in sorted(member.assets, key=lambda a: a.id)
        }
        self.alone: dict[Owner, Advance] = {}
        """Each asset's physics, without the heat control."""
        for owner, asset in self.assets.items():
            world = problem.world_of(owner, asset)
            advance = physics(asset, world) if physics else asset.physics(world)
            there = asset.is_there(world.periods).tolist() if asset.is_dated else None
            self.alone[owner] = partial(_while_there, there, advance) if there else advance
        roles = {
            owner: asset.heat_role for owner, asset in self.assets.items() if asset.heat_role is not None
        }
        self._network = sorted(roles, key=roles.__getitem__)
        self._stores = [owner for owner in self._network if roles[owner] is HeatRole.STORE]
        self._sources = self._network[len(self._stores) :]
        self.rivals = [owner for owner in self._sources if roles[owner] is HeatRole.ELECTRIC]
        """The sources of heat that move the meter."""
        self._apart = [(owner, advance) for owner, advance in self.alone.items() if owner not in roles]
        self._inverters = [
            (one.power_kw, [(member.id, name) for name in one.assets]) for one in member.inverters
        ]
        if roles:
            self._demand_kw = inputs.heat_demand_kw(member).tolist()
            self._gas_price = inputs.values(problem.site.tariff_of(member).gas or 0).tolist()

    def advance(self, interval: Interval, states: States, setpoints: Setpoints) -> Motions:
        """`states` has every asset, with or without a state. Costs include the gas."""
        motions = {
            owner: advance(interval, states[owner], setpoints.get(owner)) for owner, advance in self._apart
        }
        for rating_kw, owners in self._inverters:
            self._clip(interval, states, motions, rating_kw, owners)
        return motions | self._heat(interval, states, setpoints, self._sources) if self._network else motions

    def probe(
        self, interval: Interval, states: States, setpoints: Setpoints, owner: Owner, kw: float | None
    ) -> Motions:
        """With one set-point changed: what that asset does, and any store or boiler that must follow it."""
        if owner not in self._network:
            return {owner: self.alone[owner](interval, states[owner], kw)}
        rivals_last = sorted(self._sources, key=lambda source: source != owner and source in self.rivals)
        return self._heat(interval, states, {**setpoints, owner: kw}, rivals_last)

    def reach(
        self, interval: Interval, states: States, setpoints: Setpoints, owner: Owner
    ) -> tuple[float, float]:
        """The lowest and the highest set-point that an asset can follow throughout the interval.

        A source of heat may count on all the others to give way.
        """
        if owner in self._network:
            last = sorted(self._sources, key=owner.__eq__)
            ends = [self._heat(interval, states, {**setpoints, owner: kw}, last)[owner] for kw in (-inf, inf)]
            return ends[0].controlled_kw, ends[1].controlled_kw
        advance, state = self.alone[owner], states[owner]
        return advance(interval, state, -inf).controlled_kw, advance(interval, state, inf).controlled_kw

    def _clip(
        self, interval: Interval, states: States, motions: Motions, rating_kw: float, owners: Sequence[Owner]
    ) -> None:
        """At an inverter's rating its storage yields first, and then the sun is lost."""
        for owner in sorted(owners, key=lambda owner: self.assets[owner].only_generates):
            through_kw = sum(motions[own].power_kw for own in owners)
            excess_kw, kw = through_kw - clamp(through_kw, -rating_kw, rating_kw), motions[owner].power_kw
            if excess_kw * kw > 0:
                allowed_kw = clamp(kw - excess_kw, min(kw, 0), max(kw, 0))
                if self.assets[owner].only_generates:
                    motions[owner] = motions[owner]._replace(power_kw=allowed_kw)
                else:
                    motions[owner] = self.alone[owner](interval, states[owner], allowed_kw)

    def _heat(self, interval: Interval, states: States, setpoints: Setpoints, order: list[Owner]) -> Motions:
        """The stores even out what the set-points leave, and then the sources do, in this order.

        Boilers give way to an unplanned surplus first, or it would fill the space kept in the stores.
        """
        motions = {
            owner: self.alone[owner](interval, states[owner], setpoints.get(owner)) for owner in self._network
        }

        def lacking_kw() -> float:
            return float(self._demand_kw[interval.period] - sum(one.heat_kw for one in motions.values()))

        def make_up(owner: Owner, *, round_up: bool = False) -> None:
            if abs(lacking := lacking_kw()) < _BALANCED_KW:
                return
            advance, state = self.alone[owner], states[owner]
            full = at_full_heat(advance, interval, state)
            if full.heat_kw:
                share = (motions[owner].heat_kw + lacking) / full.heat_kw
                if round_up:
                    share = max(share, self.assets[owner].least_running_share)
                motions[owner] = advance(interval, state, share * full.controlled_kw)

        def even_out() -> None:
            for store in self._stores:
                make_up(store)

        for source in order:
            if source not in self.rivals and motions[source].heat_kw and lacking_kw() < 0:
                make_up(source)
        even_out()
        for source in order:
            make_up(source)
            even_out()
        # What is still lacking is less than a minimum load. A plant runs at that, if a store takes the rest.
        for source in order if self._stores else ():
            if lacking_kw() > _BALANCED_KW:
                make_up(source, round_up=True)
                even_out()

        gas_eur = self._gas_price[interval.period] * interval.hours
        return {owner: m._replace(cost_eur=m.cost_eur + gas_eur * m.gas_kw) for owner, m in motions.items()}


class LocalControl:
    """A member's devices with no plan: each follows its own thermostat or charger, and sees no price."""

    def __init__(self, problem: Problem, member: Member) -> None:
        self._physics, self._limit_kw = MemberPhysics(problem, member), member.contracted_kw
        self._export_kw = inf if member.export_kw is None else member.export_kw
        self._demand_kw = problem.inputs.heat_demand_kw(member).tolist()
        apart = [(owner, asset) for owner, asset in self._physics.assets.items() if asset.heat_role is None]
        # Chargers take what the connection has left, and batteries then answer all the rest.
        apart.sort(key=lambda pair: (pair[1].follows_meter, pair[1].holds_electricity))
        self._controls = {owner: asset.own_control(problem.world_of(owner, asset)) for owner, asset in apart}

    def setpoints(self, interval: Interval, states: States, load_kw: float) -> Setpoints:
        setpoints = self._heat_led(interval, states)
        net_kw = load_kw + sum(self._power_kw(interval, states, owner, kw) for owner, kw in setpoints.items())
        for owner, control in self._controls.items():
            kw = control(interval, states[owner], net_kw)
            if kw and kw > 0 and self._physics.assets[owner].holds_electricity:
                kw = min(kw, max(self._limit_kw - net_kw, 0.0))
            setpoints[owner] = kw
            net_kw += self._power_kw(interval, states, owner, kw)
        # An inverter keeps to the feed-in limit by itself.
        for owner in self._controls:
            if self._physics.assets[owner].can_be_capped and (excess_kw := -net_kw - self._export_kw) > 0:
                free_kw = self._power_kw(interval, states, owner, None)
                setpoints[owner] = capped_kw = min(free_kw + excess_kw, 0.0)
                net_kw += capped_kw - free_kw
        return setpoints

    def _heat_led(self, interval: Interval, states: States) -> dict[Owner, float | None]:
        """Heat pumps and CHP units follow the demand, and boilers give what they cannot."""
        setpoints: dict[Owner, float | None] = {}
        lacking_kw = self._demand_kw[interval.period]
        for owner in self._physics.rivals:
            full = at_full_heat(self._physics.alone[owner], interval, states[owner])
            share = min(lacking_kw / full.heat_kw, 1.0) if full.heat_kw else 0.0
            if share >= self._physics.assets[owner].least_running_share:
                setpoints[owner] = share * full.controlled_kw
                lacking_kw -= share * full.heat_kw
        return setpoints

    def _power_kw(self, interval: Interval, states: States, owner: Owner, setpoint_kw: float | None) -> float:
        return self._physics.alone[owner](interval, states[owner], setpoint_kw).power_kw
