"""What the controller asks of a link to a site's devices, whichever kind it is, and when it writes to it."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from flexops.core.errors import FlexopsError
from flexops.core.signals import OVERRIDE, OWN_CONTROL, Command, CommandMode, DeviceStatus, Reading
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
    """By its own clock."""
    seconds: int | None
    """How long it holds, by any clock. 0 gives the site up, and an earlier release does not say."""


class Taken(FlexopsError):
    def __init__(self) -> None:
        super().__init__(
            "Another controller has this site's devices, so this one only watches. Stop one of them."
        )


PlannedPowers = Mapping[Owner, Sequence[tuple[datetime, float]]]
"""Each asset's power in kW, in each quarter-hour from the present one."""


class Link(ABC):
    """A call that cannot reach the other side raises a `FlexopsError`, and is not tried again."""

    @abstractmethod
    def read(self, now: datetime) -> Mapping[Owner, Reading]:
        """The latest from each meter and asset, however old."""

    @abstractmethod
    def write(self, commands: Mapping[Owner, Command], renewed: Collection[Owner], lease: Lease) -> None:
        """Send new commands, and extend those that stand. It waits for no device."""

    @property
    def busy(self) -> Collection[Owner]:
        """Those whose last write was not over before the last `read`. A second one could overtake it."""
        return ()

    @property
    def refused(self) -> Mapping[Owner, str]:
        """Those whose last write failed, each with the cause."""
        return {}

    @property
    def notes(self) -> Sequence[str]:
        """What its user should know, though nothing has failed."""
        return ()

    def finish_writes(self) -> None:
        """Give the busy a few seconds."""
        return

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


_UNKNOWN = Command(CommandMode.OTHER)


class Writer:
    """Writes a command only when it changes, and keeps its lease alive only while the device shows it.

    A device that was let go is told so again until it shows that. From then on it is its owner's.
    """

    def __init__(self, link: Link, control: Control) -> None:
        self._link, self._expiry = link, timedelta(seconds=control.expiry_seconds)
        self._patience = timedelta(seconds=control.response_seconds / 2)
        # After a third of the lease, give or take half a cycle, so that one lost renewal does no harm.
        self._renew_after = self._expiry / 3 - timedelta(seconds=control.cycle_seconds / 2)
        self._sent: dict[Owner, _Sent] = {}

    def send(
        self, now: datetime, commands: Mapping[Owner, Command], readings: Mapping[Owner, Reading]
    ) -> None:
        self._lapse([owner for owner, sent in self._sent.items() if now >= sent.lease.until])
        new, renewed, busy = {}, [], self._link.busy
        for owner, command in commands.items():
            sent, reading = self._sent.get(owner), readings.get(owner, Reading())
            held = reading.held
            if owner in busy:
                continue
            if command != (sent.command if sent else OWN_CONTROL):
                new[owner] = command
            elif sent is None:
                continue
            elif command == OWN_CONTROL:
                if reading.values.get(OVERRIDE) or (held and held.shows(command)):
                    del self._sent[owner]
                elif held and now - sent.written_at >= self._renew_after:
                    new[owner] = command
            elif held and not held.shows(command):
                # To renew now would prolong whatever it holds instead.
                if now - sent.written_at >= self._patience:
                    new[owner] = command
            elif now - sent.lease.given_at >= self._renew_after:
                renewed.append(owner)
        if not (new or renewed):
            return

        lease = Lease(now, now + self._expiry)
        # A write that fails may have arrived, so the command before it must not be renewed.
        self._sent |= dict.fromkeys(new, _Sent(_UNKNOWN, now, lease))
        self._link.write(new, renewed, lease)
        self._sent |= {owner: self._sent[owner]._replace(lease=lease) for owner in renewed}
        self._sent |= {owner: _Sent(command, now, lease) for owner, command in new.items()}

    def let_go(self, now: datetime) -> None:
        """Hand every device back at once, instead of when its lease ends."""
        everyone = dict.fromkeys(self._sent, OWN_CONTROL)
        self.send(now, everyone, {})
        self._link.finish_writes()
        self.send(now, everyone, {})

    def lapse(self) -> None:
        """For when no lease can be counted on, as after a restart of the other side."""
        self._lapse(list(self._sent))

    def forget(self) -> None:
        """For when another controller has the devices."""
        self._sent.clear()

    def _lapse(self, owners: Collection[Owner]) -> None:
        self._sent |= {owner: self._sent[owner]._replace(command=OWN_CONTROL) for owner in owners}
