"""The ways to move the community's net power, cheapest first. The tracker and the bids share this order."""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import inf
from operator import attrgetter

from flexops.assets.physics import clamp
from flexops.control.plan import AssetPlan, MeterPlan, QuarterPlan
from flexops.core.direction import SIGNS, Direction
from flexops.model.problem import Owner
from flexops.site.members import PowerGroup

NOTHING_KW = 1e-7
FOR_TARGET_EUR_PER_KWH = 1000.0
"""The price of headroom that would miss a stated target. No peak is shaved with it."""
FOR_NEED_EUR_PER_KWH = 10_000.0
"""The price of headroom that could miss a trip, a draw or a comfort limit. Only a fuse is kept with it."""
_UNPRICED_EUR_PER_KWH = 10.0
"""Puts headroom that the plan did not foresee after all that it did."""
_SAME_PRICE = 1e-9


@dataclass(slots=True, eq=False)
class TrackedDevice:
    """Where an asset stands, and the set-points that it can reach."""

    plan: AssetPlan
    setpoint_kw: float
    lowest_kw: float = -inf
    highest_kw: float = inf


@dataclass(slots=True, eq=False)
class Meter:
    plan: MeterPlan
    net_kw: float
    devices: list[TrackedDevice]
    peak_kw: float = inf
    """The power from now that would bring the quarter-hour's mean to the plan's `peak_kw`."""
    may_set_peak: bool = True

    def group_kw(self, group: PowerGroup) -> float:
        """A device that is not here counts as load."""
        powers = {d.plan.owner[1]: d.plan.asset.power_at(d.setpoint_kw) for d in self.devices}
        own_kw = sum(kw for name, kw in powers.items() if name in group.assets)
        if not group.storage:
            return own_kw
        pv = (d.plan.owner[1] for d in self.devices if d.plan.asset.is_solar)
        rest_kw = self.net_kw - sum(powers.values()) + sum(powers[name] for name in pv)
        return own_kw + (max(rest_kw, 0) if group.most_kw == inf else min(rest_kw, 0))

    def headroom_kw(self, sign: int) -> float:
        limits = self.plan.limits
        if sign < 0:
            return limits.export_kw + self.net_kw
        return (limits.import_kw if self.may_set_peak else min(limits.import_kw, self.peak_kw)) - self.net_kw


@dataclass(slots=True, eq=False)
class Move:
    """The stages of `merit_order` trim and price it in place, since a large fleet has many thousands."""

    beyond_firm: bool
    price_eur_per_kwh: float
    power_kw: float
    setpoint_per_kw: float
    all_or_nothing: bool
    device: TrackedDevice
    meter: Meter

    @property
    def misses_target(self) -> bool:
        return self.price_eur_per_kwh >= FOR_TARGET_EUR_PER_KWH / 2


_by_merit = attrgetter("beyond_firm", "price_eur_per_kwh")


def supply(
    plan: QuarterPlan, direction: Direction, unreliable: Container[Owner] = ()
) -> list[tuple[float, float]]:
    """The firm headroom as steps of (EUR/kWh, kW), cheapest first, within every connection and the cap.

    The price is what the community then pays more, tariffs included. It is negative if the move saves money.
    """
    meters = [Meter(m, m.net_kw, list(_as_planned(m, direction, unreliable)), m.peak_kw) for m in plan.meters]
    left_kw = plan.cap_kw - plan.net_kw if direction == "down" and plan.cap_kw < inf else inf
    if direction == "up" and plan.connection:
        left_kw = plan.connection.most_export_kw + plan.net_kw
    steps: list[tuple[float, float]] = []
    for move in merit_order(plan, meters, direction, firm_only=True):
        if (kw := min(move.power_kw, left_kw)) < NOTHING_KW:
            break
        left_kw -= kw
        if steps and move.price_eur_per_kwh <= steps[-1][0] + _SAME_PRICE:
            steps[-1] = steps[-1][0], steps[-1][1] + kw
        else:
            steps.append((move.price_eur_per_kwh, kw))
    return steps


def _as_planned(meter: MeterPlan, way: Direction, unreliable: Container[Owner]) -> Iterator[TrackedDevice]:
    """Only those that can move, unless the others' power counts in a limit."""
    for plan in meter.assets:
        first = next(iter(plan.headroom.get(way) or next(iter(plan.headroom.values()), ())), None)
        kw = first.from_setpoint_kw if first else plan.setpoint_kw or 0.0
        if plan.headroom.get(way) and plan.owner not in unreliable:
            yield TrackedDevice(plan, kw)
        elif meter.limits.groups:
            yield TrackedDevice(plan, kw, kw, kw)


def merit_order(
    plan: QuarterPlan,
    meters: Sequence[Meter],
    direction: Direction,
    *,
    firm_only: bool = False,
    for_fuse: bool = False,
) -> Iterable[Move]:
    """All the firm headroom and then the rest, each by price. A move counts on those before it being made."""
    sign, pool = SIGNS[direction], plan.pool
    moves: list[Move] = []
    for meter in meters:
        own: list[Move] = []
        for device in meter.devices:
            reach = _moves(device, meter, direction, firm_only)
            own += (move for move in reach if for_fuse or move.price_eur_per_kwh < FOR_NEED_EUR_PER_KWH)
        if own:
            own.sort(key=_by_merit)
            prices = (pool.fee, 0.0) if pool else (meter.plan.buy_price, meter.plan.sell_price)
            for group in meter.plan.limits.groups:
                edge_kw = group.most_kw if sign > 0 else group.least_kw
                own = list(_within(own, sign * (edge_kw - meter.group_kw(group)), group))
            allowed = _within(own, meter.headroom_kw(sign))
            if meter.peak_kw < inf:
                allowed = _at_tariff(allowed, meter.net_kw - meter.peak_kw, sign, meter.plan.peak_price, 0.0)
            moves += _in_sequence(_at_tariff(allowed, meter.net_kw, sign, *prices))
    moves.sort(key=_by_merit)
    if pool:
        return _at_tariff(moves, sum(meter.net_kw for meter in meters), sign, pool.buy_price, pool.sell_price)
    return moves


def _moves(device: TrackedDevice, meter: Meter, direction: Direction, firm_only: bool) -> Iterator[Move]:
    """The planned steps from where the device stands, as far as it can reach now."""
    at, price = device.setpoint_kw, -inf
    for start, end, power_kw, step_price, firm, whole in device.plan.headroom.get(direction, ()):
        if firm_only and not firm:
            return
        # A step cannot be had without those before it, so it is no cheaper than they are.
        price = max(price, step_price)
        edge, per_kw = clamp(end, device.lowest_kw, device.highest_kw), (end - start) / power_kw
        if (kw := (edge - at) / per_kw) > NOTHING_KW:
            yield Move(not firm, price, kw, per_kw, whole, device, meter)
            at = edge
    if not firm_only and (move := _unforeseen(device, meter, at, SIGNS[direction], price)):
        yield move


def _unforeseen(device: TrackedDevice, meter: Meter, at: float, sign: int, price: float) -> Move | None:
    """On to its present reach, which is more than was planned if it is fuller or the sun is brighter."""
    asset, lowest, highest = device.plan.asset, device.lowest_kw, device.highest_kw
    power_at = asset.power_at
    if power_at(-1) > 0:
        # Its power is least at zero, so it keeps to the side that it is on.
        lowest, highest = (end if end * at >= 0 else 0.0 for end in (lowest, highest))
    end = highest if sign * power_at(highest) > sign * power_at(lowest) else lowest
    if not (kw := sign * (power_at(end) - power_at(at))) > NOTHING_KW:
        return None
    if price == -inf:
        does_less = (sign > 0) == asset.only_generates
        price = FOR_NEED_EUR_PER_KWH if asset.serves_a_need and does_less else _UNPRICED_EUR_PER_KWH
    return Move(True, price, kw, (end - at) / kw, asset.least_running_share > 0, device, meter)


def _within(moves: list[Move], left_kw: float, group: PowerGroup | None = None) -> Iterator[Move]:
    """The meter's moves or else only a group's, as far as this much headroom allows."""
    stuck = set()
    for move in moves:
        if move.device in stuck:
            continue
        if group and move.device.plan.owner[1] not in group.assets:
            yield move
        elif move.power_kw <= left_kw + NOTHING_KW:
            left_kw -= move.power_kw
            yield move
        elif move.all_or_nothing:
            stuck.add(move.device)
        elif left_kw > NOTHING_KW:
            move.power_kw, left_kw = left_kw, 0.0
            yield move


def _at_tariff(moves: Iterable[Move], net_kw: float, sign: int, buy: float, sell: float) -> Iterator[Move]:
    """With the price of the energy added, which changes where the moves take a meter through zero."""
    to_zero_kw = -sign * net_kw
    before, after = (sell, buy) if sign > 0 else (-buy, -sell)
    for move in moves:
        kw, first_kw = move.power_kw, to_zero_kw
        to_zero_kw -= kw
        if not NOTHING_KW < first_kw < kw - NOTHING_KW:
            move.price_eur_per_kwh += before if first_kw > kw / 2 else after
        elif move.all_or_nothing:
            move.price_eur_per_kwh += after + (before - after) * first_kw / kw
        else:
            price = move.price_eur_per_kwh + before
            yield Move(
                move.beyond_firm, price, first_kw, move.setpoint_per_kw, False, move.device, move.meter
            )
            move.price_eur_per_kwh += after
            move.power_kw -= first_kw
        yield move


def _in_sequence(moves: Iterable[Move]) -> Iterator[Move]:
    """Keeps one member's moves in their order where feeding in pays more than buying costs."""
    beyond_firm, dearest = False, -inf
    for move in moves:
        if move.beyond_firm == beyond_firm and move.price_eur_per_kwh < dearest:
            move.price_eur_per_kwh = dearest
        beyond_firm, dearest = move.beyond_firm, move.price_eur_per_kwh
        yield move
