"""A site through time: when it changes, what holds in a stretch, and that it is whole throughout."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from itertools import combinations, groupby, pairwise
from typing import Any, Protocol, Self, TypeVar
from zoneinfo import ZoneInfo

from flexops.assets.asset import Asset
from flexops.core.dated import EARLIEST, LATEST, Dated, entries, overridden
from flexops.core.fields import FieldError, suggestion
from flexops.core.time import HOUR, QUARTER, Horizon, Spell, quarter_of
from flexops.site.document import Place
from flexops.site.members import Member
from flexops.site.pool import FIXED, Pool, dated_shares
from flexops.site.tariff import Tariff


class Changing(Protocol):
    """What changes with time in `schema.Site`, which checks itself with this module."""

    @property
    def members(self) -> tuple[Member, ...]: ...
    @property
    def tariff(self) -> Tariff | tuple[Tariff, ...]: ...
    @property
    def pool(self) -> Pool | tuple[Pool, ...] | None: ...
    @property
    def zone(self) -> ZoneInfo: ...
    def hourly_horizon(self, at: datetime) -> Horizon: ...
    def model_copy(self, *, update: Mapping[str, Any]) -> Self: ...


_Site = TypeVar("_Site", bound=Changing)
_Part = TypeVar("_Part", bound=Dated)
_ROUNDING = 1e-6


def stretches(site: Changing, start: datetime, end: datetime) -> list[Spell]:
    """This time, cut wherever a member, an asset, a tariff or a key begins or ends."""
    changes = {at for _, part in _parts(site) if part.is_dated for at in part.spell(site.zone)}
    return list(pairwise([start, *sorted(at for at in changes if start < at < end), end]))


def during(site: _Site, start: datetime, end: datetime, looks_back_to: datetime | None = None) -> _Site:
    """Without what holds at no time in this stretch, so that its series are not needed.

    It keeps its members if it would have none: they do nothing then.
    """
    if not any(part.is_dated for _, part in _parts(site)):
        return site

    def holding(given: _Part | tuple[_Part, ...] | None) -> tuple[_Part, ...]:
        return tuple(
            part for part in entries(given) if part.overlaps((looks_back_to or start, end), site.zone)
        )

    def tariffs(given: Any) -> tuple[Any, ...]:
        """What is billed by the month cannot change within a plan, so that of its start counts."""
        later = dict.fromkeys(("monthly_fee", "peak", "netting_minutes"))
        return tuple(t if t.holds(start, site.zone) else t.model_copy(update=later) for t in holding(given))

    def narrowed(member: Member) -> Member:
        assets = holding(member.assets)
        ids = {asset.id for asset in assets}
        inverters = tuple(
            one.model_copy(update={"assets": tuple(id for id in one.assets if id in ids)})
            for one in member.inverters
            if ids.intersection(one.assets)
        )
        return member.model_copy(
            update={"assets": assets, "inverters": inverters, "tariff": tariffs(member.tariff)}
        )

    members = tuple(map(narrowed, holding(site.members) or site.members))
    return site.model_copy(
        update={"members": members, "tariff": tariffs(site.tariff), "pool": holding(site.pool) or None}
    )


def pool_at(site: Changing, at: datetime) -> Pool | None:
    holding = [one for one in entries(site.pool) if one.holds(at, site.zone)]
    return overridden(holding) if holding else None


def shares_at(site: Changing, pool: Pool, at: datetime) -> dict[str, float]:
    """Under a fixed key, for those who are members then. What is allotted to nobody goes to the retailers."""
    members = [member for member in site.members if member.holds(at, site.zone)]
    if pool.shares is None and all(member.share is None for member in site.members):
        takers = [member for member in members if not _only_generates(member)] or members
        return {member.id: 1 / len(takers) for member in takers}
    shares = {member.id: (pool.shares or {}).get(member.id.lower(), 0.0) for member in members}
    for member in members:
        for one in dated_shares(member.share):
            shares[member.id] = one.value if one.holds(at, site.zone) else shares[member.id]
    return shares


def _only_generates(member: Member) -> bool:
    return bool(member.assets) and not member.load_kw and all(one.only_generates for one in member.assets)


def with_dated_assets(site: Changing, member: Member) -> Member:
    """An asset is there only while its member is."""
    if not member.is_dated:
        return member
    spells = (asset.spell(site.zone, member) for asset in member.assets)
    return member.with_assets(
        asset.model_copy(update={"since": start, "until": end})
        for asset, (start, end) in zip(member.assets, spells, strict=True)
    )


def require_whole(site: Changing) -> None:
    """At every time, each member has its prices, and the pool its price and a sound key."""
    _require_known_members(site)
    outages = [
        ((*place, "outages", i), outage)
        for place, part in _parts(site)
        if isinstance(part, Asset)
        for i, outage in enumerate(part.outages)
    ]
    for place, part in (*_parts(site), *outages):
        if part.since and part.until and not part.overlaps((EARLIEST, LATEST), site.zone):
            cause = f"is {part.until:%Y-%m-%d %H:%M}, which is not after from."
            raise FieldError(f"{cause} For one whole day, write the next day.", *place, "until")
    _refuse_hidden_changes(site)
    for i, member in enumerate(site.members):
        tariffs = (*entries(site.tariff), *entries(member.tariff))
        for price in ("buy", "gas"):
            givers = [one for one in tariffs if getattr(one, price) is not None]
            users = [member] if price == "buy" else [asset for asset in member.assets if asset.burns_gas]
            for start, end in (user.spell(site.zone, member) for user in users):
                ends = (one.spell(site.zone)[1] for one in givers)
                for at in sorted(at for at in (start, *ends) if start <= at < end):
                    if not any(one.holds(at, site.zone) for one in givers):
                        when = _since(site, at) if at > EARLIEST else " before its first from" * bool(givers)
                        cause = f"has no {price} price{when}. Give one here or in the site's tariff."
                        raise FieldError(cause, "members", i, "tariff")
    for at, _ in stretches(site, EARLIEST, LATEST) if site.pool else ():
        if (pool := pool_at(site, at)) and pool.price is None:
            raise FieldError(f"is missing{_since(site, at)}. Add it.", "pool", "price")
        if pool and pool.key == FIXED and (total := sum(shares_at(site, pool, at).values())) > 1 + _ROUNDING:
            cause = f"add up to {total:g}{_since(site, at)}, which is more than there is. Lower them."
            raise FieldError(cause, "pool", "shares")
    pools = entries(site.pool)
    has_shares = any(one.shares for one in pools) or any(member.share is not None for member in site.members)
    if pools and has_shares and all(one.key != FIXED for one in pools):
        raise FieldError("must be fixed, or the shares would count for nothing. Set it.", "pool", "key")


def _refuse_hidden_changes(site: Changing) -> None:
    """A later entry overrides an earlier one, so changes that are listed newest first would be lost."""
    changes = (one for one in _parts(site) if not isinstance(one[1], Member | Asset))
    for _, listed in groupby(changes, lambda one: one[0][:-1]):
        for (place, one), (_, later) in combinations(listed, 2):
            both = sorted((one.model_fields_set & later.model_fields_set) - {"since", "until"})
            is_hidden = one.is_dated and one.spell(site.zone) == one.spell(site.zone, later)
            if both and is_hidden and isinstance(place[-1], int):
                cause = "never holds, since a later entry overrides it throughout."
                raise FieldError(f"{cause} Move it below that one.", *place, both[0])


def require_whole_periods(site: Changing, step_minutes: int) -> None:
    """An offer holds for whole periods, so what it rests on cannot come or go inside one."""
    for place, part in _parts(site):
        for name, at in (("from", part.since), ("until", part.until)):
            local = at and (at.astimezone(site.zone) if at.tzinfo else at)
            if local and local.minute % step_minutes and isinstance(part, Member | Asset):
                cause = f"is {local:%Y-%m-%d %H:%M}, inside a period of {step_minutes} minutes."
                raise FieldError(f"{cause} Move it, or shorten step_minutes.", *place, name)


def _require_known_members(site: Changing) -> None:
    ids = {member.id.lower(): member for member in site.members}
    named: list[tuple[Mapping[str, float] | None, Place]]
    named = [(one.shares, ("pool", "shares")) for one in entries(site.pool)]
    named += [(member.owners, ("members", i, "owners")) for i, member in enumerate(site.members)]
    for shares, place in named:
        for name in shares or ():
            if name not in ids:
                raise FieldError(f"is no member. {suggestion(name, ids)}", *place, name)
            if len(ids) < len(site.members) and sum(m.id.lower() == name for m in site.members) > 1:
                raise FieldError("may be any of several members. Rename one.", *place, name)
            if place[-1] == "owners" and ids[name].owners:
                raise FieldError("has owners itself. Name those instead.", *place, name)


def _since(site: Changing, at: datetime) -> str:
    return f" from {at.astimezone(site.zone):%Y-%m-%d %H:%M}" if at > EARLIEST else ""


def _parts(site: Changing) -> Iterator[tuple[Place, Dated]]:
    """Each with its place in the site file."""

    def placed(given: Any, *place: str | int) -> Iterator[tuple[Place, Dated]]:
        if isinstance(given, tuple):
            yield from (((*place, i), part) for i, part in enumerate(given))
        elif isinstance(given, Dated):
            yield place, given

    yield from (*placed(site.tariff, "tariff"), *placed(site.pool, "pool"), *placed(site.members, "members"))
    for i, member in enumerate(site.members):
        for name in ("assets", "tariff", "share"):
            yield from placed(getattr(member, name), "members", i, name)


def as_rescheduled(site: _Site, at: datetime) -> _Site:
    """With all that its plan reaches, and the members of the hour that it looks back on."""
    return during(site, at, site.hourly_horizon(at).end, looks_back_to=at - HOUR)


def at_present(site: _Site, now: datetime) -> _Site:
    return during(site, start := quarter_of(now), start + QUARTER)
