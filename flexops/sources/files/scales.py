"""Whether a site's `scale` comes on top of a file's unit, or is itself the conversion."""

import math
from collections.abc import Collection

from flexops.core.errors import InputError

_CLEAR = 100
"""With a conversion this large, only one reading of a scale gives a value of the right size."""


def converts_by_hand(scales: Collection[float], factor: float) -> bool:
    """If a scale is nearer to the unit's `factor` than to 1, and no field takes the series as it comes."""
    return all(abs(scale) != 1 for scale in scales) and any(_is_nearer(scale, factor) for scale in scales)


def doubt_about(name: str, unit: str, scales: Collection[float], factor: float) -> str | None:
    """What to tell the user, where the scale could as well be read the other way."""
    sizes = sorted(abs(scale) for scale in scales if abs(scale) not in (0, 1))
    if not sizes or math.isclose(factor, 1) or _is_large(factor):
        return None
    scale, settle = sizes[-1], f"give its source unit: {{{name}: {unit}}}"
    if converts_by_hand(scales, factor):
        rest = "remove the scale" if math.isclose(scale, factor) else f"make the scale {scale / factor:g}"
        return (
            f"{name} is in {unit}, and its scale of {scale:g} is taken to include the conversion, which is "
            f"{factor:g}. To say so, {settle} and {rest}. If it is meant on top of that, "
            f"make the scale {scale * factor:g} instead"
        )
    return (
        f"{name} is converted from {unit}, by {factor:g}, and its scale of {scale:g} comes on top of that. "
        f"To say so, {settle}. If the scale includes the conversion, make it {scale / factor:g} as well"
    )


def refuse_second_conversion(
    file: str, name: str, scales: Collection[float], factor: float, *, whole_heading: bool
) -> None:
    for scale in scales:
        # Within a margin for VAT, which is often folded into the same number.
        repeats = not math.isclose(factor, 1) and abs(scale) != 1 and 0.999 < abs(scale) / factor < 1.3
        if repeats or (whole_heading and _is_large(factor) and _is_nearer(scale, factor)):
            mend = "Remove the scale." if math.isclose(scale, factor) else f"Make it {scale / factor:g}."
            raise InputError(
                f"{file}: {name} is already converted from its unit, so the site's scale of {scale:g} "
                f"would convert it twice. {mend}"
            )


def _is_nearer(scale: float, factor: float) -> bool:
    if not scale or math.isclose(factor, 1):
        return False
    return abs(math.log(abs(scale) / factor)) <= abs(math.log(abs(scale))) + 1e-9


def _is_large(factor: float) -> bool:
    return max(factor, 1 / factor) > _CLEAR - 1e-9
