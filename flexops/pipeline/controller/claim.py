"""One controller for a site: a lock keeps out one with the same output folder, and a claim any other."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path

from flexops.core.errors import FlexopsError
from flexops.market.shared_files import explained
from flexops.plant.link import Claim, Link, Taken
from flexops.plant.status import controller_folder
from flexops.site.schema import Site
from flexops.store import locks
from flexops.store.files import replace_file


class AlreadyControlled(FlexopsError):
    pass


@contextmanager
def locked(site: Site, state: Path) -> Iterator[str]:
    """Gives this folder's identity, which a restart keeps, so that it need not wait out its own claim."""
    identity = controller_folder(state, site.name) / "identity"
    busy = AlreadyControlled(f"{site.name} already has a controller on {state}. Stop that one first.")
    with locks.locked(identity.with_name("lock"), busy, seconds=0):
        with explained(identity):
            if not identity.exists():
                replace_file(identity, secrets.token_hex(8).encode())
        yield identity.read_text()


class Claimant:
    """Leader election by lease. Two machines' clocks need not agree: each times a claim from first seeing it.

    Of two that claim at once, both read back the later claim, and only its owner goes on.
    """

    def __init__(self, link: Link, identity: str, seconds: int) -> None:
        # A folder may be copied to another machine, so its identity alone names no controller.
        self._name, self._identity = f"{identity}-{secrets.token_hex(4)}", identity
        self._link, self._seconds = link, seconds
        self._seen: tuple[Claim | None, datetime] | None = None
        """The last claim, and since when."""
        self._inherited: Claim | None = None

    def has_site(self, now: datetime) -> bool:
        """Claim it, or keep it. False until the claim is read back, and `Taken` while another's holds."""
        seen = self._link.claimed
        if self._seen is None and seen and seen.controller.partition("-")[0] == self._identity:
            self._inherited = seen
        if self._seen is None or self._seen[0] != seen:
            self._seen = seen, now
        if seen and seen.controller != self._name and seen != self._inherited:
            seconds = self._seconds if seen.seconds is None else seen.seconds
            if (now - self._seen[1]).total_seconds() < seconds:
                raise Taken
        if not self.holds(now + timedelta(seconds=self._seconds * 2 / 3)):
            self._link.claim(Claim(self._name, now + timedelta(seconds=self._seconds), self._seconds))
        return seen is not None and seen.controller == self._name and now < seen.until

    def holds(self, at: datetime) -> bool:
        """Whether the claim that was last read back is its own, and lasts beyond this time."""
        seen = self._link.claimed
        return seen is not None and seen.controller == self._name and at < seen.until

    def give_up(self, now: datetime) -> None:
        self._link.claim(Claim(self._name, now, 0))
