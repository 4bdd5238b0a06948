"""Shedding what floating-point arithmetic leaves in a number, such as 1e-14 and -0.0.

A solver that is given the least bit more may take another of two equally cheap plans, which moves the bills.
So every number is rounded as it is read from a source, and as it enters the ledger.
"""

from flexops.core.time import Floats

DECIMALS = 9
"""No solver, meter or price is so fine."""


def without_noise(values: Floats) -> Floats:
    return values.round(DECIMALS) + 0.0
