"""What a stored day rests on, by how it was run."""

from datetime import date

from flexops.core.basis import SANDBOX, Basis
from flexops.store.parquet import Store


def was_live(store: Store, site: str, day: date, *, in_rehearsal: bool = False) -> bool:
    """Whether a live run planned or rescheduled it."""
    modes = _modes(store, site, day)
    if "live" in modes or store.live_mark(site, day) is not None:
        return True
    # Days from before there were marks show it by their receipts, which a rehearsal leaves too.
    return not (in_rehearsal or "rehearsal" in modes) and store.has("receipts", site, day)


def stored_basis(
    store: Store, site: str, day: date, *, in_sandbox: bool, in_rehearsal: bool = False
) -> Basis:
    """`in_sandbox` says whether the site's live offers go there, for a day on which none left."""
    if not was_live(store, site, day, in_rehearsal=in_rehearsal):
        return Basis.SANDBOX if in_rehearsal or "rehearsal" in _modes(store, site, day) else Basis.REPLAY
    if destinations := set(store.rows("receipts", site, day)["destination"]):
        in_sandbox = destinations == {SANDBOX}
    return Basis.SANDBOX if in_sandbox else Basis.LIVE


def _modes(store: Store, site: str, day: date) -> set[str]:
    return set(store.rows("outlook", site, day)["mode"].to_list())
