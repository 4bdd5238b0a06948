"""A `flexops control` process for each site that has a link, started again whenever it ends."""

import logging
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from flexops.airflow.sites import discover
from flexops.core.repeating import repeating
from flexops.deploy.processes import start_child, stop_children
from flexops.store.address import absolute

_CHECK_SECONDS = 2
_DISCOVER_SECONDS = 30
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 2, 60

log = logging.getLogger("flexops.control")


class _Child(NamedTuple):
    process: subprocess.Popen[bytes]
    started: float
    pause_seconds: float
    """From its start until another may take its place."""


class Controllers:
    """One site's failure stops neither the others nor Airflow."""

    def __init__(
        self, sites: Path, out: str | Path, environment: Mapping[str, str], log_file: Path | None
    ) -> None:
        self._sites, self._out, self._environment, self._log_file = sites, out, environment, log_file
        self._children: dict[Path, _Child] = {}
        self._linked: list[Path] = []
        self._discovered = -float("inf")

    def check(self) -> None:
        now = time.monotonic()
        if now - self._discovered >= _DISCOVER_SECONDS:
            self._linked = [site.file.absolute() for site in discover(self._sites)[0] if site.control.link]
            self._discovered = now
        for file in self._linked:
            child, pause = self._children.get(file), _FIRST_PAUSE_SECONDS
            if child and (child.process.poll() is None or now - child.started < child.pause_seconds):
                continue
            if child:
                where = f" Its log is {self._log_file}." if self._log_file else ""
                status = child.process.returncode
                log.warning(
                    "The controller of %s ended with status %s, and starts again.%s", file, status, where
                )
                if now - child.started < 2 * _LONGEST_PAUSE_SECONDS:
                    pause = int(min(2 * child.pause_seconds, _LONGEST_PAUSE_SECONDS))
            self._children[file] = _Child(self._start(file), now, pause)

    def stop(self) -> None:
        """Each hands its devices back as it ends."""
        stop_children([child.process for child in self._children.values()])

    def _start(self, file: Path) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-m", "flexops", "control", str(file), "--out", absolute(self._out)]
        return start_child(command, self._environment, self._log_file)


@contextmanager
def controlling(
    sites: Path, out: str | Path, environment: Mapping[str, str], log_file: Path | None = None
) -> Iterator[None]:
    """A site that gets a link later gets its controller within half a minute."""
    controllers = Controllers(sites, out, environment, log_file)
    try:
        controllers.check()
        with repeating(controllers.check, _CHECK_SECONDS, log, "starting of controllers"):
            yield
    finally:
        controllers.stop()
