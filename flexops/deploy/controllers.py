"""A `flexops control` process for each site that has a link, started again whenever it ends."""

import logging
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from cachetools.func import ttl_cache

from flexops.airflow.sites import discover
from flexops.core.retrying import repeating
from flexops.deploy.processes import Processes
from flexops.store.address import absolute

_CHECK_SECONDS = 2
_DISCOVER_SECONDS = 30

log = logging.getLogger("flexops.control")


@contextmanager
def controlling(
    sites: Path, out: str | Path, environment: Mapping[str, str], log_file: Path | None = None
) -> Iterator[None]:
    """One site's failure stops neither the others nor Airflow. A new link is seen within half a minute."""
    processes = Processes(environment, lambda _: log_file)
    where = f" Its log is {log_file}." if log_file else ""

    @ttl_cache(1, _DISCOVER_SECONDS)
    def linked() -> list[str]:
        return [str(site.file.absolute()) for site in discover(sites)[0] if site.control.link]

    def check() -> None:
        for file in linked():
            command = [sys.executable, "-m", "flexops", "control", file, "--out", absolute(out)]
            if (ended := processes.keep_running(file, command)) is not None:
                log.warning(
                    "The controller of %s ended with status %s, and starts again.%s", file, ended, where
                )

    try:
        check()
        with repeating(check, _CHECK_SECONDS, log, "starting of controllers"):
            yield
    finally:
        # Each hands its devices back as it ends.
        processes.stop()
