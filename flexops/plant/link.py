"""What the controller asks of a link to a site's devices, whichever kind it is."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from flexops.core.signals import Command, DeviceStatus, Reading
from flexops.model.problem import Owner


class Lease(NamedTuple):
    """How long a command holds."""

    given_at: datetime
    until: datetime

    @property
    def seconds(self) -> int:
        return round((self.until - self.given_at).total_seconds())


class Claim(NamedTuple):
    """A controller's word that the site is its own, left where any other controller would look."""

    controller: str
    until: datetime


PlannedPowers = Mapping[Owner, Sequence[tuple[datetime, float]]]
"""Each asset's power in kW, in each quarter-hour from the present one."""


class Link(ABC):
    """A call that cannot reach the other side raises a `FlexopsError`, and is not tried again."""

    @abstractmethod
    def read(self, now: datetime) -> Mapping[Owner, Reading]:
        """The latest from each meter and asset, however old."""

    @abstractmethod
    def write(
        self, commands: Mapping[Owner, Command], renewed: Collection[Owner], lease: Lease
    ) -> Mapping[Owner, str]:
        """Send new commands, and extend those that stand. Give the cause of each that was refused."""

    @abstractmethod
    def claim(self, claim: Claim) -> None: ...

    @property
    @abstractmethod
    def claimed(self) -> Claim | None:
        """The last claim that anyone made, as of the last `read`."""

    def publish(self, statuses: Sequence[DeviceStatus], plan: PlannedPowers, is_written: bool) -> None:
        """Show the plan where the owner looks, if there is such a place. It moves nothing."""
        return

    def close(self) -> None:
        return
