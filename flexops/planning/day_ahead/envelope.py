"""The geometry of a bidding curve.

A schedule that offers E kWh and costs C nets C - price * E: a line in the price. The best net
cost is the lower envelope of all such lines, so it is concave, and each kink is a threshold.
Known schedules bound it from above. Each solve bounds it from below at one price and, because
it is concave, the chords between those bounds hold at every price in between.
"""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

T = TypeVar("T")

SAME_KWH = 1e-4
_SAME_PRICE = 1e-7


@dataclass(frozen=True)
class CostLine(Generic[T]):
    energy_kwh: float
    cost_eur: float
    schedule: T

    def net_cost(self, price: float) -> float:
        return self.cost_eur - price * self.energy_kwh


def thresholds(lines: list[CostLine[T]]) -> list[tuple[float, CostLine[T]]]:
    """Each line that is the best at some price, with the price from which it is. Line 0 is no sale."""
    steps = [(0.0, lines[0])]
    for line in sorted(lines[1:], key=lambda line: (line.energy_kwh, line.cost_eur)):
        if line.energy_kwh < steps[-1][1].energy_kwh + SAME_KWH:
            continue
        price = 0.0
        while steps:
            since, last = steps[-1]
            price = (line.cost_eur - last.cost_eur) / (line.energy_kwh - last.energy_kwh)
            if price > since + _SAME_PRICE:
                break
            steps.pop()
        steps.append((price if steps else 0.0, line))
    return steps


class CostEnvelope(Generic[T]):
    def __init__(self, baseline: CostLine[T], baseline_bound: float, max_price: float) -> None:
        self._lines = [baseline]
        self._bounds = {0.0: baseline_bound}
        self._max_price = max_price

    def add(self, line: CostLine[T], price: float, bound: float) -> None:
        """Take in the solve at one price: its schedule, and the least net cost that is possible there."""
        self._lines.append(line)
        self._bounds[price] = bound

    def steps(self) -> list[tuple[float, CostLine[T]]]:
        steps = thresholds(self._lines)
        return [(price, line) for price, line in steps if price <= self._max_price + _SAME_PRICE]

    def best_at(self, price: float) -> CostLine[T]:
        return min(self._lines, key=lambda line: line.net_cost(price))

    def error(self) -> float:
        """The most, at any price, by which a better schedule could beat the curve."""
        return max(self._gaps().values())

    def next_price(self, allowed: float) -> float | None:
        """Where a solve could gain most, or None if it could nowhere gain more than is allowed."""
        gaps = self._gaps()
        untried = [price for price in gaps if all(abs(price - tried) > _SAME_PRICE for tried in self._bounds)]
        price = max(untried, key=gaps.__getitem__, default=None)
        return price if price is not None and gaps[price] > allowed else None

    def _gaps(self) -> dict[float, float]:
        # Both bounds are piecewise linear, so they are furthest apart at a kink of one of them.
        steps, tried = self.steps(), sorted(self._bounds)
        prices = [*(price for price, _ in steps), *tried, self._max_price]
        floors = np.interp(prices, tried, [self._bounds[price] for price in tried])
        return {
            price: max(min(line.net_cost(price) for _, line in steps) - float(floor), 0)
            for price, floor in zip(prices, floors, strict=True)
        }
