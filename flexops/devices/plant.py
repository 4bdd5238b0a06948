"""A site's assets as a run meets them: real hardware, or none."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

import polars as pl

from flexops.devices.state import Measured, read_state
from flexops.devices.webhook import post_plan
from flexops.site.schema import Site


@dataclass(frozen=True)
class Posting:
    """An attempt to hand set-points to the hardware."""

    problem: str | None = None


class Plant(Protocol):
    @property
    def is_simulated(self) -> bool:
        """Then the tracker runs on it. Real hardware gets set-points alone."""

    def measure(self, at: datetime) -> Measured | None:
        """The assets' state, or None if nothing measures it."""

    def post(self, planned_at: datetime, plan: Mapping[str, pl.DataFrame]) -> Posting | None:
        """Hand over the plan's rows, by table. None if nothing takes them."""


@dataclass(frozen=True)
class Hardware:
    """Reached as the site file's `control` says."""

    site: Site

    @property
    def is_simulated(self) -> bool:
        return not (self.site.control.state or self.site.control.webhook)

    def measure(self, at: datetime) -> Measured | None:
        return read_state(self.site, self.site.folder, at) if self.site.control.state else None

    def post(self, planned_at: datetime, plan: Mapping[str, pl.DataFrame]) -> Posting | None:
        webhook = self.site.control.webhook
        return Posting(post_plan(webhook, self.site.name, planned_at, plan)) if webhook else None


class SimulatedPlant:
    """Today's readings say nothing of another day, and that day's set-points must move nothing."""

    is_simulated = True

    def measure(self, at: datetime) -> None:
        return None

    def post(self, planned_at: datetime, plan: Mapping[str, pl.DataFrame]) -> None:
        return None


class UnsteeredModel(SimulatedPlant):
    """The model of real hardware, which gets set-points and no tracker."""

    is_simulated = False
