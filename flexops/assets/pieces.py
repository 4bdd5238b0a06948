"""Piecewise-linear functions of any shape, without SOS2."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from flexops.assets.asset import Equations, Terms
from flexops.site.time import Floats


def pieces(m: Equations, name: str, whole: Terms, edges: Sequence[Floats | float]) -> list[Terms]:
    """How much of `whole` lies between each two edges, which rise from 0 to its upper bound.

    A piece is used only once the one below is full. That is an either/or, so it takes a binary
    only where an answer would gain by breaking it.
    """
    widths = [np.broadcast_to(high - low, whole.shape) for low, high in pairwise(edges)]
    parts = [m.variables(f"{name}_{k}", 0, width) for k, width in enumerate(widths)]
    m.equal(f"{name}_sum", whole, sum(parts))
    for k, ((width, part), (next_width, next_part)) in enumerate(pairwise(zip(widths, parts, strict=True))):
        room = m.variables(f"{name}_{k}_room", 0, width)
        m.equal(f"{name}_{k}_filled", part + room, width)
        m.either(room, next_part)
        # No piece is fuller than the one below: all that a linear program can know of the order.
        used = next_width > 0
        m.at_most(f"{name}_{k}_first", next_part[used] / next_width[used], part[used] / width[used])
    return parts
