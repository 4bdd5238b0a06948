"""One member's devices with no plan: each follows its own thermostat or charger, and sees no price."""

from flexops.assets.physics import Interval, at_full_heat
from flexops.control.member import MemberPhysics, Setpoints
from flexops.model.problem import Owner, Problem, States, Surroundings
from flexops.site.members import Member


class LocalControl:
    def __init__(self, problem: Problem, member: Member) -> None:
        self._physics, self._limit_kw = MemberPhysics(problem, member), member.contracted_kw
        self._export_kw = member.export_kw
        self._demand_kw = problem.inputs.values(member.heat_demand_kw).tolist()
        apart = {owner: asset for owner, asset in self._physics.assets.items() if asset.heat_role is None}
        # Chargers take what the connection has left, and batteries then answer all the rest.
        order = sorted(apart, key=lambda owner: (apart[owner].follows_meter, apart[owner].holds_electricity))
        self._controls = {
            owner: apart[owner].own_control(
                Surroundings(problem.inputs, problem.start_of(owner, apart[owner]))
            )
            for owner in order
        }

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
        for owner in self._controls if self._export_kw is not None else ():
            if (
                self._physics.assets[owner].can_be_capped
                and (excess_kw := -net_kw - (self._export_kw or 0)) > 0
            ):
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
            share = min(lacking_kw / full.heat_kw, 1.0)
            if share >= self._physics.assets[owner].least_running_share:
                setpoints[owner] = share * full.controlled_kw
                lacking_kw -= share * full.heat_kw
        return setpoints

    def _power_kw(self, interval: Interval, states: States, owner: Owner, setpoint_kw: float | None) -> float:
        return self._physics.alone[owner](interval, states[owner], setpoint_kw).power_kw
