"""Everything that a model is built from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from flexops.assets.asset import Asset, State
from flexops.core.time import Floats, Horizon, Periods
from flexops.model.pool import PoolTerms
from flexops.site.community import GridService
from flexops.site.inputs import Inputs
from flexops.site.members import Member
from flexops.site.peaks import Peaks
from flexops.site.schema import Site
from flexops.site.tariff import AnyPrice

Owner = tuple[str, str | None]
"""A member, and one of its assets or None for the meter itself."""

States = Mapping[Owner, State]
Concessions = Mapping[tuple[Owner, str], Floats]
"""How far a limit, named by its owner and field, gives way in each period."""


@dataclass(frozen=True)
class Need:
    """The range of an asset's state from which its later limits can still be met."""

    variable: str
    least: Floats
    most: Floats
    """At the end of each period of the horizon; infinite where it is free."""


Needs = Mapping[Owner, Need]


@dataclass(frozen=True)
class Surroundings:
    """Implements `World`."""

    inputs: Inputs
    start: State

    @property
    def periods(self) -> Periods:
        return self.inputs.periods

    def values(self, quantity: AnyPrice) -> Floats:
        return self.inputs.values(quantity)


@dataclass(frozen=True)
class Problem:
    site: Site
    inputs: Inputs
    start: States = field(default_factory=dict)
    """The assets' state at the start, where that is known better than the site file says."""
    concessions: Concessions = field(default_factory=dict)
    end_targets: bool = True
    """Whether the horizon's end stands for a day's end, at which storage must be refilled."""
    end_price: float | None = None
    """If given, those targets give way at this price for each kWh or kelvin, and not only when they must."""
    services: Sequence[GridService] = ()
    """The contracts to keep. They bind plans and not hardware, so a planner asks for them."""
    estimated: frozenset[str] = frozenset()
    """The members whose inputs are a guess, or whose devices cannot be relied on. They offer nothing."""
    peaks: Peaks = field(default_factory=dict)
    needs: Needs = field(default_factory=dict)
    """They hold in every plan and activation, however long the periods are."""
    is_relaxed: bool = False
    """Whether on/off and either/or decisions may be fractions, which leaves a linear program."""

    @property
    def under_contract(self) -> "Problem":
        return replace(self, services=self.site.services)

    @cached_property
    def pool(self) -> PoolTerms:
        return PoolTerms.of(self.site, self.inputs)

    @property
    def horizon(self) -> Horizon:
        return self.inputs.horizon

    @property
    def periods(self) -> Periods:
        """What a model has variables for: the horizon's periods, unless the inputs are aggregated."""
        return self.inputs.periods

    @property
    def last_of_each_period(self) -> list[int]:
        """The horizon's periods with which those of `periods` end."""
        return [edge - 1 for edge in (self.inputs.edges or range(len(self.horizon) + 1))[1:]]

    @property
    def members(self) -> list[Member]:
        """Sorted, so that the order of the site file cannot change a result."""
        return sorted(self.site.members, key=lambda member: member.id)

    def start_of(self, owner: Owner, asset: Asset) -> State:
        return asset.state_given(self.start.get(owner, {}))

    def world_of(self, owner: Owner, asset: Asset) -> Surroundings:
        return Surroundings(self.inputs, self.start_of(owner, asset))

    @property
    def whole_start(self) -> States:
        return whole_state(self.site, self.start)

    @property
    def steadied(self) -> "Problem":
        """With every asset as hourly control plans it."""
        members = (m.with_assets(asset.steadied() for asset in m.assets) for m in self.site.members)
        return replace(self, site=self.site.with_members(members))


def whole_state(site: Site, states: States) -> States:
    """For the assets as this site file has them, and by the file where nothing better is known."""
    assets, known = site.assets, possible(site, states)
    whole = {owner: assets[owner].state_given(known.get(owner, {})) for owner in sorted(assets)}
    return {owner: state for owner, state in whole.items() if state}


def possible(site: Site, states: States) -> States:
    """A battery may have been removed, or made smaller since it was full."""
    assets = site.assets
    return {owner: assets[owner].nearest_possible(own) for owner, own in states.items() if owner in assets}
