"""Sharing out the time that is left, and recording how each solve used it."""

import time
from dataclasses import dataclass, field

from flexops.site.schema import Site
from flexops.solver.optimiser import Effort, Solution


@dataclass(frozen=True)
class Budget:
    seconds: float
    began: float = field(default_factory=time.monotonic)

    @property
    def left(self) -> float:
        return self.seconds - (time.monotonic() - self.began)

    def effort(self, site: Site, *, gap: float = 0, relative_gap: float = 0) -> Effort:
        """No one search may take so long that the solves after it are starved."""
        return Effort(self.left, min(site.solver.search_seconds, self.left / 4), gap, relative_gap)


@dataclass(frozen=True)
class Solve:
    """A row of the `solves` table."""

    stage: str
    solver: str
    status: str
    cost_eur: float
    bound_eur: float
    gap: float
    seconds: float
    window: str | None = None
    price_eur_per_kwh: float | None = None

    @classmethod
    def of(
        cls, solution: Solution, stage: str, site: Site, window: str | None = None, price: float | None = None
    ) -> "Solve":
        cost, bound, status = solution.value, solution.bound, solution.status.value
        gap = (cost - bound) / max(abs(cost), 0.01)
        return cls(stage, site.solver.name, status, cost, bound, gap, solution.seconds, window, price)
