"""`flexops control`"""

import logging
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from threading import Event
from typing import Annotated

import typer

from flexops.cli.options import Out, SitePath
from flexops.cli.show import warn
from flexops.cli.up import DEFAULT_HOME

HomeOption = Annotated[Path | None, typer.Option(help="The home of the `flexops up` that plans the site.")]


def control(
    site: SitePath,
    out: Out = "out",
    home: HomeOption = None,
    verbose: Annotated[bool, typer.Option(help="Log every command.")] = False,
) -> None:
    """Run the tracker against the site's devices until Ctrl+C. It only watches until the site may write."""
    from flexops.airflow.sites import dag_id, login_warnings
    from flexops.deploy.inbox import trigger
    from flexops.pipeline.controller import loop
    from flexops.pipeline.controller.journal import log
    from flexops.site.file import load_site
    from flexops.site.schema import Site

    own, has_airflow, stop = load_site(site), join_airflow(home), Event()
    warn(login_warnings(own))
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    log.setLevel(logging.DEBUG if verbose else logging.INFO)
    with ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: stop.set()))
        # Starting a run takes seconds, which a cycle cannot spare.
        starter = stack.enter_context(ThreadPoolExecutor(1))

        def ask_airflow(asking: Site) -> None:
            if has_airflow:
                starter.submit(trigger, dag_id("real_time", asking.name))
            else:
                log.warning("There is no Airflow to ask. Give --home, or set AIRFLOW_HOME.")

        loop.control(own, out, ask_airflow, stop)


def join_airflow(home: Path | None) -> bool:
    """Take on the environment of a `flexops up`, with its Airflow and its sandbox. Say if there is one."""
    from flexops.deploy.home import Home

    if home is None and "AIRFLOW_HOME" in os.environ:
        return True
    if home is None and not Home(DEFAULT_HOME).is_configured:
        return False
    os.environ.update(Home((home or DEFAULT_HOME).resolve()).environment())
    return True
