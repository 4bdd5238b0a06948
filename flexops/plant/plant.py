"""A site's assets as a run meets them: simulated, behind a state URL and a webhook, or behind a link."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from flexops.control.active_plan import ActivePlan, in_periods
from flexops.control.disturbances import Disturbances
from flexops.control.measured import Powers, as_setpoints, at_measured_power, under_measured_sun
from flexops.control.simulator import Trace, follow, simulate, unmanaged
from flexops.control.tracker import Commands
from flexops.core.signals import named
from flexops.core.time import MINUTE, Floats, Horizon
from flexops.model.problem import Owner, Problem
from flexops.plant.bridge import post_plan
from flexops.plant.readiness import measured_by_controller, unreliable_members
from flexops.plant.state import Measured, read_state
from flexops.plant.status import load_status
from flexops.site.schema import Site
from flexops.sources.device_readings import LEAST_READ_SHARE, recorded_between


class Instructions(NamedTuple):
    """What a plant was told for a stretch of time."""

    plan: ActivePlan
    orders_kw: Sequence[float]
    """The activated change in each quarter-hour, and in the one after."""
    in_flight: Sequence[Commands] = ()


class Posting(NamedTuple):
    """An attempt to hand set-points to the hardware."""

    problem: str | None = None
    is_blind: bool = False
    """Nothing was posted, since no asset had a usable reading."""


@dataclass(frozen=True)
class Plant:
    """The simulated one. No reading says anything of it, and its set-points move nothing."""

    site: Site
    is_metered: bool = field(default=True, kw_only=True)
    """Whether the site's meters see what it does. A recorded meter never saw a replay."""
    has_tracker = True
    """Whether something corrects the plan between two runs."""
    is_real = False
    """Then its state is what each run found, and not where the model has come to."""

    @property
    def origin(self) -> str:
        """Of the readings that its model gives."""
        return "simulated"

    @property
    def twin(self) -> "Plant":
        """The same, had it been given other plans."""
        return self

    def measure(self, at: datetime) -> Measured:
        last_minute, site = Horizon(at - MINUTE, at, 1, self.site.zone), self.site
        offline = [m for m in site.members if any(Disturbances(site.simulator, m.id, last_minute).offline())]
        owners = [(member.id, asset.id) for member in offline for asset in member.assets]
        problems = [f"No reading for {named(owners)}: no bid rests on them."] if owners else []
        return Measured({}, problems, frozenset(owners), has_sensors=False)

    def model(self, problem: Problem, told: Instructions) -> Trace:
        """What it did. The problem holds what really happened around it."""
        problem, horizon, errors = _without_conditions(problem), problem.horizon, self.site.simulator
        if told.plan.planned_at is None:
            return follow(problem, told.plan.setpoints_kw(horizon), errors)
        # Late commands are given for the quarter-hour after, by the plan that stood before it began.
        ahead = replace(horizon, end=horizon.end + bool(errors.command_delay_minutes) * horizon.resolution)
        return simulate(problem, told.plan.quarters(self.site, ahead), told.orders_kw, errors, told.in_flight)

    def post(
        self, at: datetime, tables: Mapping[str, pl.DataFrame], unreliable: Collection[Owner]
    ) -> Posting | None:
        """Hand over a plan. None if nothing takes it."""
        return None

    def unreliable_members(self) -> Mapping[str, str]:
        """Those that could not be counted on to deliver tomorrow, each with the cause."""
        return {}


class UnmanagedPlant(Plant):
    """Each device under its own control."""

    def model(self, problem: Problem, told: Instructions) -> Trace:
        return unmanaged(_without_conditions(problem), self.site.simulator)


class BridgedPlant(Plant):
    """Hardware that reports its state, takes set-points, or both."""

    has_tracker, is_real = False, True

    @property
    def origin(self) -> str:
        return "estimated" if self.site.control.state else "simulated"

    def measure(self, at: datetime) -> Measured:
        if not self.site.control.state:
            return Measured({}, [], has_sensors=False)
        found = read_state(self.site, self.site.folder, at)
        return found if found.states else replace(found, unreliable=frozenset(self.site.assets))

    def model(self, problem: Problem, told: Instructions) -> Trace:
        return _as_hardware(follow(problem, told.plan.setpoints_kw(problem.horizon)), {})

    def post(
        self, at: datetime, tables: Mapping[str, pl.DataFrame], unreliable: Collection[Owner]
    ) -> Posting | None:
        """With no tracker to correct them, it gets no set-points that rest on an unreliable reading."""
        control = self.site.control
        if control.webhook is None or not control.posts_plans:
            return None
        if unreliable and not self.has_tracker:
            if set(unreliable) >= self.site.assets.keys():
                return Posting(
                    "No set-points were posted, since no asset has a usable reading.", is_blind=True
                )
            left_out = pl.DataFrame(list(unreliable), {"member": pl.String, "asset": pl.String}, orient="row")
            tables = {
                name: rows.join(left_out, on=left_out.columns, how="anti")
                if "asset" in rows.columns
                else rows
                for name, rows in tables.items()
            }
        until = at + timedelta(minutes=control.plan_expiry_minutes)
        return Posting(post_plan(control.webhook, self.site.name, at, until, tables))


@dataclass(frozen=True)
class LinkedPlant(BridgedPlant):
    """Hardware that the controller steers. Its status and its readings are in `state`."""

    state: Path
    has_tracker = True

    @property
    def twin(self) -> Plant:
        return _LinkedTwin(self.site, self.state)

    def measure(self, at: datetime) -> Measured:
        status = load_status(self.state, self.site.name)
        return replace(measured_by_controller(self.site, status, datetime.now(UTC)), names_all_faults=True)

    def model(self, problem: Problem, told: Instructions) -> Trace:
        """Held to the powers that were read. What was not read was under its own control."""
        horizon, names = problem.horizon, ("power_kw", "available_kw", "read_share")
        owners = [owner for owner, asset in self.site.assets.items() if asset.power_at(1)]
        read = {owner: np.tile([[0], [np.nan], [0]], len(horizon)) for owner in owners}
        columns = self._readings(horizon).select("start", "member", "asset", pl.col(names).fill_null(np.nan))
        for t, member, asset, *values in in_periods(columns, horizon, "member", "asset", *names):
            if (member, asset) in read:
                read[member, asset][:, t] = values
        problem = under_measured_sun(problem, {owner: own[1] for owner, own in read.items()})
        power_kw = {owner: own[0] for owner, own in read.items()}
        if unread := {owner: own[2] for owner, own in read.items() if own[2].min() < LEAST_READ_SHARE}:
            alone = unmanaged(problem).assets
            for owner, share in unread.items():
                mixed_kw = share * power_kw[owner] + (1 - share) * alone[owner].power_kw
                power_kw[owner] = np.where(share < LEAST_READ_SHARE, mixed_kw, power_kw[owner])
        planned_kw = told.plan.setpoints_kw(horizon)
        trace = self._held_to(as_setpoints(problem, power_kw, planned_kw), planned_kw, problem, told)
        return _as_hardware(
            at_measured_power(trace, power_kw), {owner: own[2] for owner, own in read.items()}
        )

    def unreliable_members(self) -> Mapping[str, str]:
        return unreliable_members(self.site, load_status(self.state, self.site.name), datetime.now(UTC))

    def _readings(self, horizon: Horizon) -> pl.DataFrame:
        rows = recorded_between(self.state, self.site.name, self.site.zone, horizon.start, horizon.end)
        return rows.drop_nulls("power_kw")

    def _held_to(self, taken_kw: Powers, planned_kw: Powers, problem: Problem, told: Instructions) -> Trace:
        known_kw = {o: np.where(np.isnan(kw), planned_kw.get(o, kw), kw) for o, kw in taken_kw.items()}
        return follow(problem, {**planned_kw, **known_kw})


class _LinkedTwin(LinkedPlant):
    """What flexops did not steer, it would not have under any other plan. The rest follows a tracker."""

    def _readings(self, horizon: Horizon) -> pl.DataFrame:
        was_left = pl.col("steered_share") < pl.col("read_share") / 2
        return super()._readings(horizon).with_columns(pl.when(was_left).then("power_kw"))

    def _held_to(self, taken_kw: Powers, planned_kw: Powers, problem: Problem, told: Instructions) -> Trace:
        plans = told.plan.quarters(self.site, problem.horizon)
        return simulate(problem, plans, told.orders_kw, left_alone_kw=taken_kw)


def live_plant(site: Site, state: Path) -> Plant:
    """As the site file's `control` says."""
    if site.control.link:
        return LinkedPlant(site, state)
    return BridgedPlant(site) if site.control.state or site.control.webhook else Plant(site)


def _as_hardware(trace: Trace, read_share: Mapping[Owner, Floats]) -> Trace:
    unread = np.zeros(len(trace.net_kw))
    assets = {
        owner: replace(asset, is_measured=read_share.get(owner, unread) >= LEAST_READ_SHARE)
        for owner, asset in trace.assets.items()
    }
    return replace(trace, assets=assets)


def _without_conditions(problem: Problem) -> Problem:
    """A condition was true of one moment. The series say what came after it."""
    assets = problem.site.assets
    start = {
        owner: {name: value for name, value in state.items() if name not in assets[owner].conditions}
        for owner, state in problem.start.items()
    }
    return replace(problem, start=start)
