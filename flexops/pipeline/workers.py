"""Steps side by side, outside Airflow."""

import heapq
import os
import time
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from graphlib import TopologicalSorter
from typing import Any, NamedTuple, TypeVar

from loky import ProcessPoolExecutor

CORES = os.cpu_count() or 1
_ALONE_SECONDS = 2
"""Work that is over by then was not worth starting a process."""
_IDLE_SECONDS = 20
"""A worker then ends, so that none outlives a command that was killed. Another starts if it is needed."""
_ONE_THREAD = dict.fromkeys(("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_Key = TypeVar("_Key", bound=Hashable)


class Task(NamedTuple):
    work: Callable[[], Any]
    after: Collection[Any] = ()
    """The keys of the tasks that must be done first. They stand before it."""


def side_by_side(tasks: Mapping[_Key, Task], jobs: int = CORES) -> Iterator[tuple[_Key, Any]]:
    """Each result as it comes, from this process and `jobs` - 1 more. Earlier tasks go first."""
    if jobs == 1:
        yield from ((key, task.work()) for key, task in tasks.items())
        return
    keys, began = list(tasks), time.monotonic()
    numbers = {key: number for number, key in enumerate(keys)}
    graph = TopologicalSorter({numbers[key]: [numbers[one] for one in tasks[key].after] for key in keys})
    graph.prepare()
    ready, running = list[int](), dict[Future[Any], tuple[int, Executor]]()
    with ExitStack() as stack:
        idle: list[Executor] = [stack.enter_context(ThreadPoolExecutor(1))]
        unstarted = jobs - 1
        while graph.is_active():
            for number in graph.get_ready():
                heapq.heappush(ready, number)
            while ready and (idle or (unstarted and time.monotonic() >= began + _ALONE_SECONDS)):
                if not idle:
                    unstarted -= 1
                    idle.append(
                        stack.enter_context(ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=_ONE_THREAD))
                    )
                number, worker = heapq.heappop(ready), idle.pop(0)
                running[worker.submit(tasks[keys[number]].work)] = number, worker
            patience = max(began + _ALONE_SECONDS - time.monotonic(), 0) if ready and unstarted else None
            for future in wait(running, patience, FIRST_COMPLETED).done:
                number, worker = running.pop(future)
                yield keys[number], future.result()
                idle.append(worker)
                graph.done(number)
