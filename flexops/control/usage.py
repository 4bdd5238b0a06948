"""How hard an asset was worked: its cycles, its starts and its hours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flexops.assets.physics import Motion

_AT_REST_KW = 0.005


def direction_of(setpoint_kw: float) -> int:
    return (setpoint_kw > _AT_REST_KW) - (setpoint_kw < -_AT_REST_KW)


class Usage(NamedTuple):
    """A start is any change from rest, or from the other direction."""

    cycles: float = 0
    later_starts: int = 0
    """After its first minute."""
    running_hours: float = 0
    first: int = 0
    last: int = 0
    """Its direction in those minutes."""

    @classmethod
    def of(cls, minutes: Sequence[Motion]) -> "Usage":
        kw = np.array([motion.controlled_kw for motion in minutes])
        ways = np.sign(kw) * (np.abs(kw) > _AT_REST_KW)
        starts = np.count_nonzero(ways[1:] * np.diff(ways))
        cycles = sum([motion.cycles for motion in minutes])
        return cls(cycles, int(starts), int(np.count_nonzero(ways)) / 60, int(ways[0]), int(ways[-1]))

    def starts(self, direction_before: int) -> int:
        return self.later_starts + (self.first not in (0, direction_before))

    def then(self, later: "Usage") -> "Usage":
        return Usage(
            self.cycles + later.cycles,
            self.later_starts + later.starts(self.last),
            self.running_hours + later.running_hours,
            self.first,
            later.last,
        )
