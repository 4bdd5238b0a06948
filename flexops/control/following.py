"""Whether a device does as it is told, by what it reads back and by its power."""

from collections import deque
from datetime import datetime, timedelta
from math import inf
from typing import NamedTuple

from flexops.core.signals import OWN_CONTROL, Command, Reading

_NEAR_KW, _NEAR_SHARE = 0.2, 0.15
_FIRST_PAUSE = 5
"""In response times. It doubles with each failure, since some inverters wear with each write."""
_LONGEST_PAUSE = timedelta(hours=1)


class Told(NamedTuple):
    """A command, and the powers that would be following it."""

    command: Command
    setpoint_kw: float | None = None
    least_kw: float = -inf
    most_kw: float = inf
    is_ceiling: bool = False
    """Then to take less is no reason to let it go, which could only raise its power."""

    def off_by_kw(self, power_kw: float) -> float:
        return max(self.least_kw - power_kw, power_kw - self.most_kw, 0.0)

    def allows(self, power_kw: float) -> bool:
        return self.off_by_kw(power_kw) <= max(_NEAR_KW, _NEAR_SHARE * abs(self.setpoint_kw or 0))


LET_GO = Told(OWN_CONTROL)


class Following:
    """A device may lag by the response time. One that lags more is let go, and tried again after a pause."""

    def __init__(self, response: timedelta, failed_kw: float | None = None) -> None:
        self.failed_kw = failed_kw
        self.problem: str | None = None
        self.takes_less = False
        """Than the ceiling that it was given."""
        self._response, self._failures = response, 0
        self._paused_until: datetime | None = None
        self._told: deque[tuple[datetime, Told]] = deque()
        """Since when each held. The device has yet to show any but the first."""
        self._behind_since: datetime | None = None
        self._before_kw = 0.0

    def is_paused(self, now: datetime) -> bool:
        return self._paused_until is not None and now < self._paused_until

    def has_moved(self, now: datetime, power_kw: float) -> bool:
        """Whether this is at least half way to where its last command leads, or has had time enough."""
        if not self._told:
            return True
        since, told = self._told[-1]
        return (
            told.off_by_kw(power_kw) <= told.off_by_kw(self._before_kw) / 2
            or now - since > self._response / 2
        )

    def tell(self, now: datetime, told: Told, power_kw: float) -> None:
        if told != (self._told[-1][1] if self._told else LET_GO):
            self._told.append((now, told))
            self._before_kw = power_kw
            self._behind_since = self._behind_since or now

    def forget(self) -> None:
        """For while it gets no commands, or cannot be seen."""
        self._told.clear()
        self._behind_since, self.takes_less = None, False

    def pardon(self) -> None:
        self.failed_kw, self.problem, self._paused_until, self._failures = None, None, None, 0

    def check(self, now: datetime, reading: Reading, power_kw: float) -> None:
        if not self._told or reading.at is None:
            return
        for i in reversed(range(len(self._told))):
            told = self._told[i][1]
            if told.allows(power_kw) and (reading.held is None or reading.held.shows(told.command)):
                self.takes_less = False
                for _ in range(i):
                    self._told.popleft()
                self._behind_since = self._told[1][0] if len(self._told) > 1 else None
                if self.failed_kw is not None and not told.allows(self.failed_kw):
                    self.pardon()
                break
        else:
            self._behind_since = self._behind_since or now
        if self._behind_since and reading.at - self._behind_since > self._response:
            self._fail(now, reading, power_kw)
        elif self._behind_since is None and self._told[0][1] == LET_GO:
            self.forget()

    def _fail(self, now: datetime, reading: Reading, power_kw: float) -> None:
        told, seconds = self._told[-1][1], f"{self._response.total_seconds():g} s"
        if told == LET_GO:
            # Why it was let go says more, if that was a failure too.
            self.problem = self.problem or (
                f"It was let go, but is not under its own control after {seconds}. Check its lease."
            )
        elif told.allows(power_kw):
            self.problem = f"It was told ({told.command}), but does not read that back after {seconds}."
        else:
            self.problem = f"It was told ({told.command}), but reads {power_kw:z.2f} kW after {seconds}."
            if told.allows(-power_kw):
                self.problem += " Check power_sign and setpoint_sign."
        self.failed_kw = power_kw
        if (
            told.is_ceiling
            and power_kw < told.least_kw
            and (not reading.held or reading.held.shows(told.command))
        ):
            self.problem, self.takes_less = "It takes less than it is allowed.", True
            self._told = deque([self._told[-1]])
            return
        self._paused_until = now + min(
            _FIRST_PAUSE * 2 ** min(self._failures, 10) * self._response, _LONGEST_PAUSE
        )
        self._failures += 1
        self.forget()
