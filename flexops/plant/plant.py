"""A site's assets as a run meets them: real hardware, or none."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Protocol

import polars as pl

from flexops.core.time import Horizon
from flexops.plant.readiness import measured_by_controller, unreliable_members
from flexops.plant.state import Measured, read_state
from flexops.plant.status import load_status
from flexops.plant.webhook import post_plan
from flexops.site.schema import Site
from flexops.sources.device_readings import recorded_between


@dataclass(frozen=True)
class Posting:
    """An attempt to hand set-points to the hardware."""

    problem: str | None = None


class Plant(Protocol):
    @property
    def is_simulated(self) -> bool:
        """Then the runs themselves step it, under the tracker."""

    def measure(self, at: datetime) -> Measured | None:
        """The assets' state, or None if nothing measures it."""

    def post(self, planned_at: datetime, plan: Mapping[str, pl.DataFrame]) -> Posting | None:
        """Hand over the plan's rows, by table. None if nothing takes them."""

    def recorded(self, horizon: Horizon) -> pl.DataFrame | None:
        """Rows of `device_readings`, whose powers a model must take unless empty. None with no link."""

    def unready(self) -> Mapping[str, str]:
        """The members that could not be relied on to deliver, each with the cause."""


class SimulatedPlant:
    """Today's readings say nothing of another day, and that day's set-points must move nothing."""

    is_simulated = True

    def measure(self, at: datetime) -> None:
        return None

    def post(self, planned_at: datetime, plan: Mapping[str, pl.DataFrame]) -> None:
        return None

    def recorded(self, horizon: Horizon) -> pl.DataFrame | None:
        return None

    def unready(self) -> Mapping[str, str]:
        return {}


class UnsteeredModel(SimulatedPlant):
    """The model of real hardware that gets set-points and no tracker."""

    is_simulated = False


@dataclass(frozen=True)
class SteeredModel(SimulatedPlant):
    """The model of linked hardware. What flexops did not steer, it would not have under any other plan."""

    real: Plant

    def recorded(self, horizon: Horizon) -> pl.DataFrame | None:
        rows = self.real.recorded(horizon)
        was_left = pl.col("steered_share") < pl.col("read_share") / 2
        return rows if rows is None else rows.with_columns(pl.when(was_left).then("power_kw"))


@dataclass(frozen=True)
class Hardware:
    """Reached as the site file's `control` says. A link is the controller's, and its files are in `state`."""

    site: Site
    state: Path

    @property
    def is_simulated(self) -> bool:
        control = self.site.control
        return not (control.state or control.webhook or control.link)

    def measure(self, at: datetime) -> Measured | None:
        site = self.site
        if site.control.link:
            return measured_by_controller(site, load_status(self.state, site.name), datetime.now(UTC))
        return read_state(site, site.folder, at) if site.control.state else None

    def post(self, planned_at: datetime, plan: Mapping[str, pl.DataFrame]) -> Posting | None:
        control = self.site.control
        if control.webhook is None or not control.posts_plans:
            return None
        until = planned_at + timedelta(minutes=control.plan_expiry_minutes)
        return Posting(post_plan(control.webhook, self.site.name, planned_at, until, plan))

    def recorded(self, horizon: Horizon) -> pl.DataFrame | None:
        if not (site := self.site).control.link:
            return None
        return recorded_between(self.state, site.name, site.zone, horizon.start, horizon.end).drop_nulls(
            "power_kw"
        )

    def unready(self) -> Mapping[str, str]:
        if not (site := self.site).control.link:
            return {}
        return unreliable_members(site, load_status(self.state, site.name), datetime.now(UTC))
