"""Trying again: after a passing fault with exponential backoff, until something is so, or for ever."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import not_
from threading import Event, Thread
from typing import TypeVar

from tenacity import RetryCallState, Retrying, retry_if_exception, retry_if_result

from flexops.core.errors import FlexopsError

T = TypeVar("T")


class NoAnswer(FlexopsError):
    """The other side gave nothing of use. If `lasting`, asking again would not help."""

    def __init__(self, message: str, retry_after_seconds: float = 0, *, lasting: bool = False) -> None:
        super().__init__(message)
        self.retry_after_seconds, self.lasting = retry_after_seconds, lasting


def retried(
    call: Callable[[], T],
    attempts: int,
    first_pause_seconds: float,
    seconds_left: Callable[[], float] = lambda: math.inf,
    longest_pause_seconds: float = math.inf,
) -> T:
    """Raises the last `NoAnswer` once the attempts are used up, or there is no time for the next pause."""

    def pause(state: RetryCallState) -> float:
        error = state.outcome and state.outcome.exception()
        assert isinstance(error, NoAnswer)
        # Half of what is left, at most, so that the next attempt has time too.
        ours = min(first_pause_seconds * 2.0 ** (state.attempt_number - 1), seconds_left() / 2)
        return max(ours, error.retry_after_seconds)

    def gives_up(state: RetryCallState) -> bool:
        return state.attempt_number >= attempts or pause(state) > min(seconds_left(), longest_pause_seconds)

    is_passing = retry_if_exception(lambda error: isinstance(error, NoAnswer) and not error.lasting)
    return Retrying(retry=is_passing, wait=pause, stop=gives_up, reraise=True)(call)


def wait_until(is_done: Callable[[], bool], deadline: float, pause_seconds: float = 0.05) -> bool:
    """Whether it came true by a time on the monotonic clock."""
    return Retrying(
        retry=retry_if_result(not_),
        wait=lambda _: min(pause_seconds, max(deadline - time.monotonic(), 0)),
        stop=lambda _: time.monotonic() >= deadline,
        retry_error_callback=lambda _: False,
    )(is_done)


@contextmanager
def repeating(job: Callable[[], object], seconds: float, log: logging.Logger, name: str) -> Iterator[None]:
    """A thread runs the job after each pause. A failure is logged once for as long as it stays the same."""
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
