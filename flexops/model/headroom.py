"""What a reschedule hands to the tracker, besides its schedule. Every array is by quarter-hour."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from flexops.core.direction import Direction
from flexops.core.time import Floats
from flexops.model.problem import Needs, Owner


@dataclass(frozen=True)
class Headroom:
    """How far each asset may leave its plan in the first `quarters`, and its state's marginal value."""

    setpoint_kw: Mapping[Direction, Mapping[Owner, Floats]] = field(default_factory=dict)
    """At the edge of the firm headroom, within which any pattern of activations is safe. Never NaN.

    A direction or an owner that is absent has no firm headroom.
    """
    marginal_value: Mapping[Direction, Mapping[Owner, Mapping[str, Floats]]] = field(default_factory=dict)
    """In EUR, of one more unit of each state variable at the quarter-hour's end, for a move each way."""
    quarters: int = 0
    needs: Needs = field(default_factory=dict)
    """Beyond its firm headroom, no asset is moved where that could leave one of these."""


@dataclass(frozen=True)
class Targets:
    """For the community's mean net power, over the whole horizon. NaN is free."""

    floor_kw: Floats
    ceiling_kw: Floats
    """Without a reserve order, the power is held between these. They are equal on a baseline or a curve."""
    cap_kw: Floats
    """The grid services' ceiling, which always wins."""
    activation_base_kw: Floats
    """Under a reserve order, the power is held at this plus the order."""

    @classmethod
    def free(cls, quarters: int) -> Self:
        return cls(*np.full((4, quarters), np.nan))
