"""What a plan cannot know, and allows for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from flexops.core.direction import ByDirection
from flexops.core.time import Floats
from flexops.model.problem import Owner
from flexops.planning.activation_probability import PremiumTier


@dataclass(frozen=True)
class Uncertainty:
    """Each array is by period of the horizon."""

    margin_kw: ByDirection = field(default_factory=dict)
    """The headroom that is kept each way for forecast errors."""
    unavailable_share: Mapping[Owner, Floats] = field(default_factory=dict)
    """The share of a car's power that cannot be counted on, since it may be away."""
    unreliable: frozenset[Owner] = frozenset()
    """The assets whose state is not known well enough to sell from."""
    tiers: Sequence[PremiumTier] = ()
    """The activations to be expected."""
    is_foreseen: bool = False
    """Whether they are sure to come, as in hindsight."""
    imbalance_price: float = 0
    """The usual size of the imbalance price's distance from the reference price."""
