"""What a site's use of a series says about it. The checks and the forecast both go by this."""

from dataclasses import dataclass

import numpy as np

from flexops.core.fields import Role
from flexops.core.time import Floats

STAND_INS = ("fallback", "filled", "substituted", "estimated")
"""The origins of a value that took the place of a late or broken one."""


@dataclass(frozen=True)
class Metered:
    """How a member's own series compares with the same field of other members."""

    field: str
    scale: float
    add: float
    size: float
    """What the field grows with; 1 if nothing."""
    most: float
    """The largest value that the member's connection carries with no asset's help."""

    def within_connection(self, raw: Floats) -> Floats:
        low, high = sorted((edge - self.add) / self.scale for edge in (-self.most, self.most))
        return raw.clip(low, high)


@dataclass(frozen=True)
class SeriesTraits:
    """What a series measures, and which of its raw values can be believed."""

    role: Role | None = None
    low: float = -np.inf
    high: float = np.inf
    sign: float = 1
    """-1 if the site turns the series over."""
    zero_is_unpublished: bool = False
    metered: Metered | None = None
    """Given if the series says something of members alone, and so can be estimated."""
    first_guess: float | None = None
    """Stands in while there is nothing to forecast from. Only what a controller records has one."""
