"""One controller for a site: a lock keeps out one with the same output folder, and a claim any other."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path

from flexops.core.errors import FlexopsError
from flexops.market.shared_files import explained
from flexops.plant.link import Claim, Link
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


def obstacle(link: Link, identity: str, now: datetime, expiry: timedelta) -> str | None:
    """Claim the site, or keep it. Give the cause if it may not be written to yet.

    Of two that claim at once, both read back the later claim, and only its owner goes on.
    """
    seen = link.claimed
    is_live, is_own = seen is not None and now < seen.until, seen is not None and seen.controller == identity
    if is_live and not is_own:
        return "Another controller has this site's devices, so this one only watches. Stop one of them."
    if not (seen and is_own and seen.until - now > expiry * 2 / 3):
        link.claim(Claim(identity, now + expiry))
    return None if is_live else UNCLAIMED


UNCLAIMED = "Nothing is written until this controller reads back its claim. Check that it may write that."
