"""Why a device did what it did. Each reason is a fact of the day's record, and none is guessed."""

from collections.abc import Iterator
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flexops.assets.appliance import Appliance
from flexops.assets.asset import STORED, Asset, HeatRole
from flexops.assets.ev import EV
from flexops.assets.hvac import HVAC
from flexops.assets.pv import PV
from flexops.assets.water_heater import WaterHeater
from flexops.core.time import DAY, Floats
from flexops.model.problem import Surroundings
from flexops.report.explain_day import MemberDay
from flexops.site.inputs import Inputs
from flexops.site.members import Member
from flexops.site.peaks import windows

LEAST_KW = 0.05
_NEAR_K = 0.5
_LEAST_SPREAD_EUR_PER_KWH = 0.01
_HOURS = 0.25

Mask = NDArray[np.bool_]


class Reason(NamedTuple):
    words: str
    holds: Mask
    price: Floats | None = None
    """The tariff that the words quote."""


class Spell(NamedTuple):
    """Quarter-hours in which a device did one thing, for the same reasons."""

    periods: slice
    doing: str
    kwh: float
    why: str


class Device:
    def __init__(self, day: MemberDay, id: str) -> None:
        self.day, self.id, self.asset, self.kw = day, id, day.assets[id], day.power_kw[id]
        self.rows = day.actual.filter(asset=id)
        self.takes, self.gives = self.kw > LEAST_KW, self.kw < -LEAST_KW
        self.rests = ~(self.takes | self.gives)
        self._read = day.store.rows("device_readings", day.today.name, day.day).filter(
            day.record.is_live, member=day.member, asset=id
        )

    def spells(self) -> Iterator[Spell]:
        """A rest is listed only if it has a reason."""
        reasons, directions = list(self._reasons()), self.takes.astype(int) - self.gives
        each = [
            (way, [i for i, one in enumerate(reasons) if one.holds[t]])
            for t, way in enumerate(directions.tolist())
        ]
        first = 0
        for (way, holding), same in groupby(each):
            periods = slice(first, first := first + len(list(same)))
            if way or holding:
                why = " ".join(self._worded(reasons[i], periods) for i in holding)
                if way and self._is_belied(periods):
                    why = f"{why} Your meter shows otherwise, and your bill follows the meter.".strip()
                yield Spell(periods, self._doing(way), way * _HOURS * float(self.kw[periods].sum()), why)

    def _is_belied(self, periods: slice) -> bool:
        """Whether the meter lacks over half of what a model says the device did."""
        lacking_kw = -np.sign(self.kw) * self.day.unexplained_kw * ~self._has_origin("measured")
        return bool(lacking_kw[periods].sum() > np.abs(self.kw[periods]).sum() / 2)

    def _doing(self, way: int) -> str:
        words = ("Charged", "Discharged") if self.asset.holds_electricity else ("Used", "Generated")
        return words[way < 0] if way else "Rested"

    def _worded(self, reason: Reason, periods: slice) -> str:
        if reason.price is None:
            return reason.words
        price = reason.price * self.day.per_eur
        then = np.average(price[periods], weights=np.abs(self.kw[periods]))
        mean = np.nanmean(price)
        return f"{reason.words}: {then:z.2f} {self.day.currency}/kWh, against the day's mean of {mean:z.2f}."

    def _reasons(self) -> Iterator[Reason]:
        """An outage or an activation is the whole reason. A need comes before where the energy came from."""
        day = self.day
        is_out = self.rests & (
            day.of_asset(self.id, lambda one, _, inputs: one.in_service(inputs.periods)) == 0
        )
        yield Reason("It was out of service.", is_out)
        is_away = self.rests & ~is_out & self._is_away()
        yield Reason("It was away from its charger.", is_away)
        left = ~(is_out | is_away)
        is_own = day.by_quarter(self._read, "steered_share") < day.by_quarter(self._read, "read_share") / 2
        for sign, words in ((-1, "take less from the grid"), (1, "take more from the grid")):
            is_called = left & ~is_own & self._answers(sign)
            asked, is_against = f"the community was asked to {words}.", sign * self.kw < -LEAST_KW
            yield Reason(f"For an activation: {asked}", is_called & ~is_against)
            yield Reason(f"Less than planned, for an activation: {asked}", is_called & is_against)
            left = left & ~is_called
        if self.asset.is_solar:
            return
        yield Reason("It ran under its own control.", left & is_own & ~self.rests)
        planned_kw = day.planned(self.id, "power_kw")
        # Only a plan looks at prices and at what lies ahead.
        as_planned = ~is_own & (planned_kw * np.sign(self.kw) > np.abs(self.kw) / 2)
        for reason in (*self._needs(as_planned), *self._sources(as_planned), *self._uses(as_planned)):
            yield reason._replace(holds=reason.holds & left)

    def _is_away(self) -> Mask:
        """A real car keeps to no diary, so only its charger can tell."""
        if not isinstance(self.asset, EV):
            return np.zeros(len(self.kw), bool)

        def plugged(car: Asset, _: Member, inputs: Inputs) -> Floats | float:
            return car.diary(Surroundings(inputs, {}))[0] if isinstance(car, EV) else np.nan

        by_diary = self._has_origin("simulated") & (self.day.of_asset(self.id, plugged) == 0)
        return np.asarray(by_diary | (self.day.by_quarter(self._read, "plugged_share") == 0))

    def _has_origin(self, origin: str) -> Mask:
        return ~np.isnan(self.day.by_quarter(self.rows.filter(actual_origin=origin), "actual_kw"))

    def _answers(self, sign: int) -> Mask:
        """The meter moved as was ordered, and so did this device from what it would have done."""
        day = self.day
        helped = (day.ordered_sign("called_kwh") == sign) & (sign * day.change_kw > LEAST_KW)
        if not helped.any():
            return np.asarray(helped)
        otherwise_kw = day.planned(self.id, "power_kw", before_orders=True)
        moved = sign * (self.kw - otherwise_kw) > LEAST_KW
        if isinstance(self.asset, PV):
            # It also leaves its plan when the forecast was wrong.
            sun_kw = day.of_asset(self.id, lambda pv, _, inputs: inputs.values(vars(pv).get("power_kw", 0)))
            is_capped = ~self._has_origin("measured") & (sun_kw + self.kw > LEAST_KW)
            moved &= is_capped & (sign > 0)
        return np.asarray(helped & moved)

    def _needs(self, as_planned: Mask) -> Iterator[Reason]:
        day, asset = self.day, self.asset
        is_as_now = day.of_asset(self.id, lambda one, *_: one == asset) == 1
        runs = self.takes & is_as_now
        if isinstance(asset, EV):
            yield from self._trips(asset, runs & as_planned)
        elif isinstance(asset, Appliance):
            yield Reason(f"It had to finish by {asset.latest:%H:%M}.", runs & as_planned)
        elif isinstance(asset, WaterHeater):
            is_cold = self._stored_kwh / asset.kwh_per_k < self._field("comfort_c") + _NEAR_K
            yield Reason("To keep the water hot enough.", runs & is_cold)
        elif isinstance(asset, HVAC):
            room_c, setpoint_kw = self._stored_kwh / asset.kwh_per_k, day.planned(self.id, "setpoint_kw")
            heats, cools = (
                (setpoint_kw > 0) | (not asset.cooling_kw),
                (setpoint_kw < 0) | (not asset.heating_kw),
            )
            yield Reason(
                "To keep the room warm enough.",
                runs & heats & (room_c < self._field("comfort_min_c") + _NEAR_K),
            )
            yield Reason(
                "To keep the room cool enough.",
                runs & cools & (room_c > self._field("comfort_max_c") - _NEAR_K),
            )
        elif asset.heat_role is HeatRole.ELECTRIC:

            def demand_kw(_: Asset, member: Member, inputs: Inputs) -> Floats:
                has_store = any(one.heat_role is HeatRole.STORE for one in member.assets)
                return inputs.heat_demand_kw(member) * (not has_store)

            yield Reason("Heat was needed.", runs & (day.of_asset(self.id, demand_kw) > 0))

    def _field(self, name: str) -> Floats:
        return self.day.of_asset(self.id, lambda one, _, inputs: inputs.values(vars(one).get(name, np.nan)))

    @cached_property
    def _stored_kwh(self) -> Floats:
        """At each quarter-hour's end."""
        return self.day.by_quarter(self.rows, "actual_stored_kwh")

    def _trips(self, car: EV, charges: Mask) -> Iterator[Reason]:
        quarters = self.day.quarters
        opening = self.day.own("holdings").filter(asset=self.id, variable=STORED)["opening"].to_list()
        before_kwh = np.append(opening or np.nan, self._stored_kwh[:-1])
        leaving = [
            (leave, trip)
            for trip in car.trips
            for leave, _ in quarters.periods.spells(trip.leave, trip.back, trip.days)
        ]
        refills = charges & (before_kwh < np.fmax.accumulate(before_kwh))
        for leave, trip in sorted(leaving, key=lambda one: one[0]):
            is_next = charges & (quarters.share(leave - DAY, leave) > 0)
            needed_kwh = max(car.soc_min * car.capacity_kwh + trip.kwh, (trip.soc or 0) * car.capacity_kwh)
            is_short = before_kwh < min(needed_kwh, car.soc_max * car.capacity_kwh) - _HOURS * LEAST_KW
            yield Reason(f"It needed more charge for the trip at {trip.leave:%H:%M}.", is_next & is_short)
            charges, refills = charges & ~is_next, refills & ~(is_next & is_short)
        yield Reason("It put back what driving had used.", refills)

    def _sources(self, as_planned: Mask) -> Iterator[Reason]:
        """A source is named if it gave over half, even had all the other sources gone to this device."""
        day, kw = self.day, self.kw
        given_kw = {id: -own.clip(max=0) for id, own in day.power_kw.items()}
        sun_kw = sum(own for id, own in given_kw.items() if day.assets[id].is_solar)
        other_kw, import_kw = sum(given_kw.values()) - sun_kw, day.net_kw.clip(0)
        yield Reason(
            "Mostly on your own sun.", self.takes & _mostly(np.minimum(kw - import_kw - other_kw, sun_kw), kw)
        )
        from_pool_kw, bought_kw = self._traded_kw(np.minimum(kw, import_kw), "pool_in_kw", "buy_kw")
        yield Reason("Mostly on energy from the pool.", self.takes & _mostly(from_pool_kw, kw))
        buy = self._price("buy")
        yield Reason(
            "Power was cheap", self.takes & as_planned & _mostly(bought_kw, kw) & _is_high(-buy), buy
        )

    def _uses(self, as_planned: Mask) -> Iterator[Reason]:
        kw, export_kw = -self.kw, (-self.day.net_kw).clip(0)
        yield Reason("It kept your peak charge down.", self.gives & self._shaves_peak())
        is_used, buy, sell = self.gives & _mostly(kw - export_kw, kw), self._price("buy"), self._price("sell")
        yield Reason("Mostly for your own use.", is_used)
        yield Reason("Power was dear", is_used & as_planned & _is_high(buy), buy)
        to_pool_kw, sold_kw = self._traded_kw(np.minimum(kw, export_kw), "pool_out_kw", "sell_kw")
        yield Reason("Mostly to serve the pool.", self.gives & _mostly(to_pool_kw, kw))
        yield Reason(
            "Feeding in paid well", self.gives & as_planned & _mostly(sold_kw, kw) & _is_high(sell), sell
        )

    def _traded_kw(self, kw: Floats, *columns: str) -> tuple[Floats, Floats]:
        """Of this power through the meter, the least that was traded with the pool, and with the retailer."""
        pool_kw, retail_kw = (self.day.by_quarter(self.day.own("trades"), name) for name in columns)
        return np.minimum(kw - retail_kw, pool_kw), np.minimum(kw - pool_kw, retail_kw)

    def _price(self, side: str) -> Floats:
        spans = self.day.spans
        row = spans.ids.index(self.day.member)
        return np.where(spans.present[row], spans.by_tariff(lambda rates: getattr(rates, side))[row], np.nan)

    def _shaves_peak(self) -> Mask:
        day, shaves = self.day, np.zeros(len(self.kw), bool)
        month = {
            at: kw for at, kw in day.own("peaks")["date", "peak_kw"].rows() if at[:7] == f"{day.day:%Y-%m}"
        }
        without_kw = (day.net_kw - self.kw.clip(max=0)).clip(0)
        for problem, member, periods in day.as_member():
            if peak := problem.site.tariff_of(member).peak:
                for window in windows(peak, problem.inputs):
                    otherwise = month | {str(day.day): window.mean_kw(without_kw[periods])}
                    more_kw = peak.billed_kw(otherwise.values()) - peak.billed_kw(month.values())
                    shaves[periods][window.periods] = more_kw * peak.count > LEAST_KW
        return shaves


def _mostly(part_kw: Floats, whole_kw: Floats) -> Mask:
    return part_kw > whole_kw / 2 + 1e-6


def _is_high(price: Floats) -> Mask:
    """In the top third of the day's range, and above its mean."""
    least, most = np.nanmin(price), np.nanmax(price)
    is_high = (price >= most - (most - least) / 3) & (price > np.nanmean(price))
    return np.asarray(is_high & (most - least >= _LEAST_SPREAD_EUR_PER_KWH))
