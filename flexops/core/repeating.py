"""A job that a thread repeats, whatever goes wrong in it."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread


@contextmanager
def repeating(job: Callable[[], object], seconds: float, log: logging.Logger, name: str) -> Iterator[None]:
    """With this pause before each time. A failure is logged once for as long as it stays the same."""
    stop = Event()

    def repeat() -> None:
        reported = None
        while not stop.wait(seconds):
            try:
                job()
                reported = None
            except Exception as error:  # A folder that is away for a moment must not end it.
                if repr(error) != reported:
                    log.exception("The %s failed, and keeps trying.", name)
                reported = repr(error)

    thread = Thread(target=repeat, name=name, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
