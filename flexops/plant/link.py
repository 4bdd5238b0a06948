"""What the controller asks of a link to a site's devices, whichever kind it is, and when it writes to it."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from flexops.core.signals import OWN_CONTROL, Command, DeviceStatus, Reading
from flexops.model.problem import Owner
from flexops.site.control import Control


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


class _Sent(NamedTuple):
    command: Command
    written_at: datetime
    lease: Lease


class Writer:
    """Writes a command only when it changes, and keeps its lease alive only while the device shows it."""

    def __init__(self, link: Link, control: Control) -> None:
        self._link, self._expiry = link, timedelta(seconds=control.expiry_seconds)
        self._patience = timedelta(seconds=control.response_seconds / 2)
        # After a third of the lease, give or take half a cycle, so that one lost renewal does no harm.
        self._renew_after = self._expiry / 3 - timedelta(seconds=control.cycle_seconds / 2)
        self._sent: dict[Owner, _Sent] = {}

    def send(
        self, now: datetime, commands: Mapping[Owner, Command], readings: Mapping[Owner, Reading]
    ) -> Mapping[Owner, str]:
        """Give the cause of each write that was refused."""
        self._sent = {owner: sent for owner, sent in self._sent.items() if now < sent.lease.until}
        new, renewed = {}, []
        for owner, command in commands.items():
            sent, held = self._sent.get(owner), readings.get(owner, Reading()).held
            if command != (sent.command if sent else OWN_CONTROL):
                new[owner] = command
            elif sent and held and not held.shows(command):
                # To renew now would prolong whatever it holds instead.
                if now - sent.written_at >= self._patience:
                    new[owner] = command
            elif sent and now - sent.lease.given_at >= self._renew_after:
                renewed.append(owner)
        if not (new or renewed):
            return {}

        lease = Lease(now, now + self._expiry)
        refused = self._link.write(new, renewed, lease)
        for owner in renewed:
            self._sent[owner] = self._sent[owner]._replace(lease=lease)
        for owner, command in new.items():
            self._sent[owner] = _Sent(command, now, lease)
            if command == OWN_CONTROL:
                del self._sent[owner]
        return refused

    def let_go(self, now: datetime) -> None:
        """Hand every device back at once, instead of when its lease ends."""
        self.send(now, dict.fromkeys(self._sent, OWN_CONTROL), {})

    def forget(self) -> None:
        """For when another controller has the devices."""
        self._sent.clear()
