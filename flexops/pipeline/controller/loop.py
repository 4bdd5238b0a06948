"""Running the cycles on the clock until told to stop, and afresh when the site or its file changes."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from threading import Event

from flexops.core.errors import InputError
from flexops.core.retrying import repeating
from flexops.pipeline.controller.claim import locked
from flexops.pipeline.controller.cycle import Controller
from flexops.pipeline.controller.journal import log
from flexops.pipeline.run import LiveRuns
from flexops.plant.links import open_link
from flexops.site.file import load_site
from flexops.site.schema import Site
from flexops.site.timeline import at_present
from flexops.store.address import state_folder

_LONGEST_POLL_SECONDS = 5


def control(site: Site, out: str | Path, ask_airflow: Callable[[Site], object], stop: Event) -> None:
    """Until `stop` is set, or the site file no longer has a link. `ask_airflow` must return at once."""
    site = at_present(site, _now())
    while not stop.is_set():
        with closing(open_link(site)) as link, locked(site, state_folder(out)) as identity:
            does = "steers" if site.control.may_write else "only watches, until control.write is true,"
            log.info("%s: %s every %g s.", site.name, does, site.control.cycle_seconds)
            controller = Controller(LiveRuns(site, out), link, identity, partial(ask_airflow, site))
            site = _until_changed(controller, stop)
        if not site.control.link:
            log.info("%s has no link any more.", site.name)
            return


def _until_changed(controller: Controller, stop: Event) -> Site:
    file, seconds = _WatchedSiteFile(controller.site), controller.site.control.cycle_seconds
    jobs: dict[str, Callable[[], object]] = {
        "reading of the plan": lambda: controller.plans.refresh(_now()),
        "asking for orders": lambda: controller.activations.refresh(_now()),
        "storing of flags": controller.recorder.publish,
        "reading of the site file": file.refresh,
    }
    controller.plans.refresh(_now())
    with ExitStack() as threads:
        for name, job in jobs.items():
            threads.enter_context(repeating(job, min(seconds / 2, _LONGEST_POLL_SECONDS), log, name))
        try:
            # On whole multiples of the cycle, so that one begins with each quarter-hour.
            while not stop.wait(seconds - time.time() % seconds) and file.site is controller.site:
                controller.cycle(_now())
        finally:
            controller.stop(_now())
    return file.site


class _WatchedSiteFile:
    """A file that is broken, as it may be in the middle of an edit, changes nothing."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self._error: str | None = None

    def refresh(self) -> None:
        try:
            site = at_present(load_site(self.site.file), _now())
            if (site.written, site.members) != (self.site.written, self.site.members):
                self.site = site
            self._error = None
        except InputError as error:
            if str(error) != self._error:
                log.warning("%s\nThe controller goes on with the site file as it was.", error)
            self._error = str(error)


def _now() -> datetime:
    return datetime.now(UTC)
