"""Trade between members: its price, and the key by which the grid operator allots the energy."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Discriminator, Tag

from flexops.core import fields
from flexops.core.dated import OnQuarters
from flexops.core.fields import Quantity, Role, Share

OPTIMAL, FIXED, PROPORTIONAL = KEYS = "optimal", "fixed", "proportional"
MID = "mid"

ByMember = Annotated[dict[str, Share], AfterValidator(lambda own: {id.lower(): v for id, v in own.items()})]
"""In small letters, as a site file's keys are read."""


def _is_mid(price: Any) -> bool:
    return isinstance(price, str) and price.lower() == MID


PoolPrice = Annotated[
    Annotated[Literal["mid"], BeforeValidator(str.lower), Tag("<mid>")] | Annotated[Quantity, Tag("<given>")],
    Discriminator(lambda price: "<mid>" if _is_mid(price) else "<given>"),
]


class Pool(OnQuarters):
    """Trade between members, at prices for each kWh. In a list, a later entry overrides field by field."""

    price: Annotated[PoolPrice | None, Role.POOL_PRICE] = None
    """Paid by the buyer to the seller; required. `mid` is halfway between the site's buy and sell prices."""
    fee: Annotated[Quantity, Role.POOL_FEE] = 0
    """Paid by the buyer to the grid."""
    key: Annotated[Literal["optimal", "fixed", "proportional"], fields.one_of(*KEYS)] = "optimal"
    """Who gets what is fed in: the dearest tariff first, `fixed` shares, or `proportional` to import."""
    shares: ByMember | None = None
    """For the `fixed` key, by member. Equal among consumers if neither this nor any `share` is given."""


class DatedShare(OnQuarters):
    """A member's share under the `fixed` key, for a time."""

    value: Share
    """Of all that the members feed in."""


def dated_shares(share: float | Sequence[DatedShare] | None) -> Sequence[DatedShare]:
    return [DatedShare(value=share)] if isinstance(share, float | int) else share or ()
