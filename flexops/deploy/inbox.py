"""Listening to markets that speak first: UFTP's endpoint, and the Nordic exchange folders."""

import logging
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from functools import lru_cache, partial
from pathlib import Path

from flexops.airflow.sites import dag_id, discover
from flexops.core.retrying import repeating
from flexops.deploy.home import AIRFLOW
from flexops.market.nordic.activations import answer_operator
from flexops.market.nordic.exchange import Exchange
from flexops.market.uftp import require_extra
from flexops.site.markets import NordicMarket, UftpMarket
from flexops.site.schema import Site
from flexops.store.address import state_folder

_POLL_SECONDS = 0.2
_RELOAD_SECONDS = 60
_TRIGGER_SECONDS = 120
_TRIGGERS_AT_ONCE = 4

log = logging.getLogger("flexops.inbox")


@contextmanager
def listening(
    sites: Path,
    out: str | Path,
    host: str,
    port: int,
    start: Callable[[str], None],
    now: Callable[[], datetime] = lambda: datetime.now(UTC),
) -> Iterator[list[str]]:
    """Gives the places that are listened at. `start` gets each DAG that cannot wait for its next run."""
    load = lru_cache(1)(lambda _: discover(sites)[0])

    def found() -> list[Site]:
        return load(time.monotonic() // _RELOAD_SECONDS)

    places: list[str] = []
    with ExitStack() as stack:
        # Starting a run takes seconds, which the next response cannot spare.
        starters = stack.enter_context(ThreadPoolExecutor(_TRIGGERS_AT_ONCE))

        def starter(job: str) -> Callable[[str], object]:
            return lambda site: starters.submit(start, dag_id(job, site))

        if markets := [one.market for one in found() if isinstance(one.market, UftpMarket)]:
            require_extra()
            from flexops.market.uftp.inbox import PATH, Inbox
            from flexops.market.uftp.wire import DsoConnection

            # A missing key should stop the start, not the first order.
            for market in markets:
                DsoConnection.to(market)
            inbox = Inbox(found, state_folder(out), now, starter("day_ahead"))
            places.append(stack.enter_context(inbox.hosted(host, port)) + PATH)
            stack.enter_context(repeating(inbox.deliver, _POLL_SECONDS, log, "inbox"))

        for folder, groups in _exchanges(found()).items():
            answer = partial(answer_operator, Exchange(folder), groups, now, starter("real_time"))
            stack.enter_context(repeating(answer, _POLL_SECONDS, log, "inbox"))
            places.append(str(folder / "in"))
        yield places


def trigger(dag: str, environment: Mapping[str, str] | None = None) -> None:
    try:
        command = [*AIRFLOW, "dags", "trigger", dag]
        subprocess.run(command, env=environment, capture_output=True, timeout=_TRIGGER_SECONDS, check=True)
    except (subprocess.SubprocessError, OSError) as error:
        log.error("%s is needed at once, but could not be triggered. Trigger it now. %s", dag, error)


def _exchanges(found: list[Site]) -> dict[Path, list[NordicMarket]]:
    markets = defaultdict(list)
    for one in found:
        if isinstance(market := one.market, NordicMarket):
            markets[(one.folder / market.folder).resolve()].append(market)
    return markets
