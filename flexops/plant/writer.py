"""Writing a command only when it changes, and keeping its lease alive only while the device shows it."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import NamedTuple

from flexops.core.signals import OWN_CONTROL, Command, Reading
from flexops.model.problem import Owner
from flexops.plant.link import Lease, Link
from flexops.site.control import Control


class _Sent(NamedTuple):
    command: Command
    written_at: datetime
    lease: Lease


class Writer:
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
