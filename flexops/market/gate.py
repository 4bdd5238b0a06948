"""Trying again, but never past the gate."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import TypeVar

from tenacity import RetryCallState, Retrying, retry_if_exception_type

from flexops.core.errors import FlexopsError
from flexops.market.transport import Unreachable

T = TypeVar("T")

# A BSP that asks for a longer pause is left to the scheduler's retries, which hold no worker.
LONGEST_PAUSE_SECONDS = 60


class GateClosed(FlexopsError):
    """It is too late to send."""


@dataclass(frozen=True)
class SendingGate:
    """When the BSP stops taking a book, the clock that says so, and how hard to try until then."""

    closes: datetime
    now: Callable[[], datetime]
    attempts: int = 4
    first_pause_seconds: float = 0.5

    @property
    def seconds_left(self) -> float:
        return (self.closes - self.now()).total_seconds()

    @property
    def is_open(self) -> bool:
        return self.seconds_left > 0

    def attempt(self, call: Callable[[float], T]) -> T:
        """Call with the seconds that are left, and again while the BSP is unreachable."""

        def once() -> T:
            if (seconds := self.seconds_left) <= 0:
                raise GateClosed(f"The gate closed at {self.closes.isoformat(' ', 'seconds')}.")
            return call(seconds)

        retry = retry_if_exception_type(Unreachable)
        return Retrying(retry=retry, wait=self._pause, stop=self._gives_up, reraise=True)(once)

    def _pause(self, state: RetryCallState) -> float:
        error = state.outcome and state.outcome.exception()
        assert isinstance(error, Unreachable)
        # Half of what is left, at most, so that the next attempt has time too.
        ours = min(self.first_pause_seconds * 2.0 ** (state.attempt_number - 1), self.seconds_left / 2)
        return max(ours, error.retry_after_seconds)

    def _gives_up(self, state: RetryCallState) -> bool:
        longest = min(self.seconds_left, LONGEST_PAUSE_SECONDS)
        return state.attempt_number >= self.attempts or self._pause(state) > longest
