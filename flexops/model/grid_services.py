"""Grid services as limits on the community's net power."""

import numpy as np

from flexops.assets.asset import Firmness, Limit, Terms
from flexops.core.time import Floats
from flexops.model.block import Block
from flexops.model.problem import Owner, Problem
from flexops.site.grid_services import GridService


def owner_of(service: GridService) -> Owner:
    """A service belongs to no member."""
    return "", service.id


def services_due(problem: Problem) -> list[GridService]:
    """Those that bind in some period of the horizon."""
    due = (service for service in problem.services if service.periods(problem.periods).any())
    return sorted(due, key=lambda service: service.id)


def keep_services(m: Block, net_kw: Terms) -> None:
    """`net_kw` must be plain variables."""
    for service in services_due(m.problem):
        ceiling = np.where(service.periods(m.periods), service.ceiling_kw, np.nan)
        m.child(owner_of(service)).keep_below(Limit(service.field, "kW", Firmness.TARGET), net_kw, ceiling)


def cap_kw(problem: Problem) -> Floats:
    """The lowest ceiling in each period of the horizon, the connection's included, or else NaN."""
    connection = problem.site.connection
    cap = np.full(len(problem.horizon), connection.import_kw if connection else np.nan)
    for service in problem.services:
        cap = np.fmin(cap, np.where(service.periods(problem.horizon.periods), service.ceiling_kw, np.nan))
    return cap
