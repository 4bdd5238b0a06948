"""A site: its members, their assets and tariffs, and where its series come from."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Annotated, NamedTuple, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from pydantic import AfterValidator, Field, PrivateAttr, model_validator

from flexops.assets.asset import CYCLES, Asset
from flexops.core import fields
from flexops.core.dated import Dated, OneOrList, entries
from flexops.core.fields import FieldError, Name, Quantity, Role, Section, Series
from flexops.core.time import DAY, HOUR, Horizon, Spell, instant
from flexops.site.community import CO2, Billing, GridService
from flexops.site.control import CONTROL_STEP_MINUTES, Control, SimulatorErrors
from flexops.site.currency import EUR, Currency
from flexops.site.daylight import Location
from flexops.site.markets import MARKET_TYPES, MarketSettings
from flexops.site.members import Connection, Member, refuse_repeats
from flexops.site.planning import LeadTime, Repair, Scenario, Solver, Timetable, require_the_forecast
from flexops.site.pool import Pool
from flexops.site.products import PAPERS_MARKET, Flexibility, MarketRules, Reserve, SandboxSettings, Window
from flexops.site.tariff import Peak, Rates, Tariff, parts_of
from flexops.site.timeline import require_whole, require_whole_periods, with_dated_assets
from flexops.site.wiring import Connected, as_linked, connected, require_wired
from flexops.sources import SOURCE_TYPES
from flexops.sources.files.settings import TableSettings
from flexops.sources.source import Source


@dataclass(frozen=True)
class Use:
    """One field that holds a quantity, and whose it is."""

    quantity: Quantity
    role: Role
    field: str
    member: Member | None = None
    asset: Asset | None = None
    section: Section | None = None

    @property
    def is_dated(self) -> bool:
        return bool(self._dated)

    def spell(self, zone: ZoneInfo) -> Spell:
        """The time in which its values count."""
        return Dated().spell(zone, *self._dated)

    @property
    def _dated(self) -> list[Dated]:
        return [
            one for one in (self.member, self.asset, self.section) if isinstance(one, Dated) and one.is_dated
        ]

    @property
    def peak_kw(self) -> float | None:
        return self.asset.ratings_kw().get("peak_kw") if self.asset else None

    @property
    def place(self) -> str:
        return "/".join([*(owner.id for owner in (self.member, self.asset) if owner), self.field])


def _timezone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        zones = sorted(available_timezones())
        cities = [zone for zone in zones if zone.lower().endswith(f"/{name.lower()}")]
        raise ValueError(
            f"is {name}, which is no time zone. {fields.suggestion((cities or [name])[0], zones)}"
        ) from None
    return name


class Written(NamedTuple):
    """A site file as it was read."""

    text: str
    members: bytes
    """Its spreadsheet of members, if it has one."""


class Site(Section):
    """A community or a plant that is planned and sold as one."""

    name: Name
    """Names the site's DAGs and tables."""
    timezone: Annotated[str, AfterValidator(_timezone)]
    """The zone of every clock time, such as `Europe/Lisbon`."""
    step_minutes: Annotated[int, AfterValidator(fields.period_length)] = 15
    """The length of a period in the day-ahead plan: 15, 30 or 60."""
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    """Degrees north. With `longitude`, it says when the sun is up."""
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    """Degrees east."""
    sources: tuple[Annotated[Source, fields.by_type(SOURCE_TYPES, default="file")], ...] = ()
    """Where the series come from."""
    repair: Repair = Repair()
    """How much late or broken data a day may be planned with."""
    currency: Currency | None = None
    """What tariffs, the pool and statements are in; EUR if left out."""
    tariff: OneOrList[Tariff, Tariff] = Tariff()
    """The prices of every member that has none of its own. It may be a list, each with its dates."""
    pool: OneOrList[Pool, Pool] | None = None
    """Trade between members; none if left out. It may be a list, each with its dates."""
    connection: Connection | None = None
    """A limit on all the members together."""
    members: tuple[Member, ...]
    """The meters: a list, or [a spreadsheet](site-file.md#members-from-a-spreadsheet)."""
    services: tuple[GridService, ...] = ()
    """Contracted import caps and export requests."""
    scenarios: tuple[Scenario, ...] = ()
    """With these, the baseline is one grid exchange that suits them all."""
    co2: CO2 | None = None
    """Emission factors; no CO2 is reported if left out."""
    flexibility: Flexibility = Flexibility()
    """The bidding curves to offer."""
    reserve: Reserve | None = None
    """mFRR; none is offered if left out."""
    market: Annotated[MarketSettings, fields.by_type(MARKET_TYPES, default="json")] | None = None
    """The buyer, by its `type`: `json` (the default), `uftp` or `nordic`. The sandbox if left out."""
    schedule: Timetable = Timetable()
    """When planning starts and the gate closes."""
    control: Control = Control()
    """Rescheduling, and the link to the devices."""
    lead_time: LeadTime | None = None
    """The weekly lead-time study; on demand only if left out."""
    billing: Billing = Billing()
    """How the day's result is shared."""
    sandbox: SandboxSettings = SandboxSettings()
    """How the market is simulated where there is none."""
    simulator: SimulatorErrors = SimulatorErrors()
    """Errors of the plant that is simulated where there is no hardware; none if left out."""
    solver: Solver = Solver()
    """Which solver runs, and for how long."""
    _file: Path = PrivateAttr(Path())
    _written: Written | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if not self.members:
            raise FieldError("is empty. A site needs at least one member.", "members")
        refuse_repeats(self.members, "members")
        refuse_repeats(self.flexibility.windows, "flexibility", "windows")
        refuse_repeats(self.services, "services")
        refuse_repeats(self.scenarios, "scenarios")
        require_the_forecast(self.scenarios)
        require_whole(self)
        if self.sells:
            require_whole_periods(self, self.step_minutes)
        if self.currency and self.currency.code == EUR:
            object.__setattr__(self, "currency", None)
        self._require_its_currency()
        object.__setattr__(self, "members", tuple(with_dated_assets(self, one) for one in self.members))
        self._refuse_split_periods(self.flexibility.windows, "flexibility", "windows")
        self._refuse_split_periods(self.services, "services")
        if self.market and self.reserve:
            object.__setattr__(self, "reserve", self.market.with_own_defaults(self.reserve))
        if self.market:
            self.market.require_sellable(self.timezone, self.flexibility, self.reserve)
        self._refuse_unknown_series()
        if self.lead_time:
            self.lead_time.require_whole_periods(self.step_minutes)
        if link := self.control.link:
            require_wired(link, self.members)
            # The section is frozen once it is read, and this is part of reading it.
            object.__setattr__(self, "members", tuple(as_linked(link, member) for member in self.members))
        return self

    def _require_its_currency(self) -> None:
        code, rate = (self.currency.code, self.currency.rough_rate) if self.currency else ("", 1)
        for i, source in enumerate(self.sources):
            if isinstance(source, TableSettings):
                source.require_units_in(code, "sources", i)
        owners: list[tuple[Site | Member, tuple[str | int, ...]]] = [(self, ())]
        for owner, place in owners + [(member, ("members", i)) for i, member in enumerate(self.members)]:
            for i, tariff in enumerate(entries(owner.tariff)):
                tariff.refuse_absurd_amounts(rate, *place, "tariff", *[i] * isinstance(owner.tariff, tuple))

    def _refuse_unknown_series(self) -> None:
        uses = self.uses_and_meters() if self.repair.accept and not self.control.link else ()
        named = [
            one
            for use in uses
            if isinstance(use.quantity, Series)
            for one in (use.quantity.series, *use.quantity.terms)
        ]
        for i, accepted in enumerate(self.repair.accept if named else ()):
            if accepted.series not in named:
                cause = (
                    f"is {accepted.series}, which no field names. {fields.suggestion(accepted.series, named)}"
                )
                raise FieldError(cause, "repair", "accept", i, "series")

    def _refuse_split_periods(self, spans: Sequence[Window | GridService], *place: str) -> None:
        for i, span in enumerate(spans):
            for edge, clock in (("start", span.start), ("end", span.end)):
                if clock.minute % self.step_minutes:
                    cause = f"is {clock:%H:%M}, inside a period of {self.step_minutes} minutes."
                    raise FieldError(f"{cause} Move it, or shorten step_minutes.", *place, i, edge)

    def read_from(self, file: Path, written: Written) -> Self:
        site = self.model_copy()
        site._file, site._written = file, written
        return site

    def with_members(self, members: Iterable[Member]) -> Self:
        return self.model_copy(update={"members": tuple(members)})

    def solved_by(self, solver: str | None) -> Self:
        """With this solver in place of its own, if one is named."""
        if solver is None:
            return self
        return self.model_copy(update={"solver": self.solver.model_copy(update={"name": solver})})

    @property
    def file(self) -> Path:
        return self._file

    @property
    def written(self) -> Written | None:
        return self._written

    @property
    def folder(self) -> Path:
        """What the site file's paths are relative to."""
        return self._file.parent

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def assets(self) -> dict[tuple[str, str | None], Asset]:
        """By their member's id and their own."""
        return {(member.id, asset.id): asset for member in self.members for asset in member.assets}

    @property
    def connected(self) -> list[Connected]:
        """What its link reaches."""
        return list(connected(self.control.link, self.members))

    @property
    def sells(self) -> bool:
        """Whether it offers flexibility. A market may ask for windows of its own."""
        return bool(self.reserve or self.flexibility.windows or self.market)

    @property
    def rules(self) -> MarketRules:
        rules = self.reserve.rules if self.reserve else PAPERS_MARKET
        return rules._replace(**self.market.OWN_RULES) if self.market else rules

    @property
    def sells_to_sandbox(self) -> bool:
        return self.sells and self.market is None

    @property
    def location(self) -> Location:
        return Location(self.latitude, self.longitude)

    def horizon(self, day: date) -> Horizon:
        return Horizon.of_day(day, self.zone, self.step_minutes)

    def quarters(self, day: date) -> Horizon:
        """The day in the periods in which it is run and settled."""
        return Horizon.of_day(day, self.zone, CONTROL_STEP_MINUTES)

    def hourly_horizon(self, at: datetime) -> Horizon:
        """That of a reschedule: to the end of an hour, and far enough for the next hour's bids."""
        day, hours = self.quarters(at.astimezone(self.zone).date()), self.control.horizon_hours
        this_hour = self.next_hour(at) - HOUR
        end = this_hour + hours * HOUR if hours else max(this_hour + DAY, day.end)
        if hours and any(CYCLES in asset.start_state() for asset in self.assets.values()):
            # The day's cycles must last until midnight.
            end = max(end, day.end)
        return replace(day, start=at, end=max(end, this_hour + 2 * HOUR) if self.reserve else end)

    def settling_time(self, day: date) -> datetime:
        return instant(day + DAY, self.schedule.settle_at, self.zone)

    def planning_time(self, day: date) -> datetime:
        """When the plan for this delivery day is due to start."""
        return instant(day - DAY, self.schedule.plan_at, self.zone)

    def gate(self, day: date) -> datetime:
        """When offers for this delivery day close."""
        return instant(day - DAY, self.schedule.gate, self.zone)

    def next_hour(self, at: datetime) -> datetime:
        """On the site's clock, after the start of a quarter-hour."""
        return at - timedelta(minutes=at.astimezone(self.zone).minute) + HOUR

    def bid_starts(self, hour: datetime) -> list[datetime]:
        """The start of each bid period of this hour."""
        period = self.rules.bid_period
        return [hour + i * period for i in range(HOUR // period)]

    def open_periods(self, at: datetime) -> list[datetime]:
        """Those of the next hour whose gate is still open."""
        return [start for start in self.bid_starts(self.next_hour(at)) if at < self.bid_gate(start)]

    def bid_gate(self, start: datetime) -> datetime:
        """When the energy bids close for the period that starts then."""
        return start - timedelta(minutes=self.schedule.bid_gate_minutes)

    def tariff_of(self, member: Member | None) -> Rates:
        """With None, the site's own."""
        return Rates.of((*entries(self.tariff), *(entries(member.tariff) if member else ())), self.currency)

    @property
    def peak_charges(self) -> dict[str, Peak]:
        """By the id of each member that has one."""
        usual = entries(self.tariff)
        return {m.id: one.peak for m in self.members for one in (*usual, *entries(m.tariff)) if one.peak}

    def window(self, window_id: str) -> Window:
        return {window.id: window for window in self.flexibility.windows}[window_id]

    def uses(self) -> Iterator[Use]:
        """Every quantity in the site, constants included."""
        for name in ("currency", "tariff", "pool", "reserve", "co2"):
            for section in entries(getattr(self, name)):
                yield from _uses(section, f"{name}.")
        for member in self.members:
            yield from _uses(member, "", member)
            for tariff in entries(member.tariff):
                yield from _uses(tariff, "tariff.", member)
            for asset in member.assets:
                yield from _uses(asset, "", member, asset)

    def meters(self) -> dict[str, Series]:
        """By their member's id. No plan reads them, so they are not among its `uses`."""
        return {member.id: series for member in self.members if (series := member.meter_series)}

    def uses_and_meters(self) -> Iterator[Use]:
        yield from self.uses()
        for member in self.members:
            if series := member.meter_series:
                yield Use(series, Role.LOAD, "meter", member)

    def series(self) -> dict[str, Use]:
        """The name of each series that the site needs, with its first use."""
        needed: dict[str, Use] = {}
        for use in self.uses():
            if isinstance(use.quantity, Series):
                needed.setdefault(use.quantity.series, use)
        return needed


def _uses(
    section: Section, prefix: str, member: Member | None = None, asset: Asset | None = None
) -> Iterator[Use]:
    for name, role in section.roles().items():
        for quantity in parts_of(getattr(section, name)):
            yield Use(quantity, role, prefix + name, member, asset, section)
