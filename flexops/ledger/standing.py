"""Which runs stand for a day, and on which versions of the site file."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import date, datetime
from functools import cached_property
from typing import Self
from zoneinfo import ZoneInfo

from flexops.core.basis import Mode
from flexops.core.time import DAY, Horizon
from flexops.ledger.entry import NOTES, Entry, Job, Kind
from flexops.ledger.journals import Journals

LONGEST_PLAN_DAYS = 7


class StandingRuns:
    """A live day rests on live runs alone, so no replay can change it. With `live_only`, any day does."""

    def __init__(self, journals: Journals, day: date, timezone: str, live_only: bool = False) -> None:
        self.journals, self.day, self.written = journals, day, journals.entries(day)
        self.timezone = next((entry.timezone for entry in self.written if entry.is_live), timezone)
        self._live_only = live_only

    @cached_property
    def quarters(self) -> Horizon:
        return Horizon.of_day(self.day, ZoneInfo(self.timezone), 15)

    @cached_property
    def is_live(self) -> bool:
        """Whether a live run has planned it or operated it, if only from the day before."""
        reaching = self._last_rescheduled(live_only=True)[-1:]
        return _has_live_run(self.written) or any(self.reaches(entry) for entry in reaching)

    @cached_property
    def entries(self) -> list[Entry]:
        return _visible(self.written, self._live_only or self.is_live)

    @cached_property
    def before(self) -> Self:
        """The day before, as this one finds it."""
        before = type(self)(self.journals, self.day - DAY, self.timezone, self._live_only or self.is_live)
        if self._starts_afresh:
            before.entries, before.earlier_reschedules, before.is_live = [], [], False
        return before

    @cached_property
    def opens_on(self) -> Self:
        """The day before or, if that is not settled, the last of this month that is."""
        earlier = self.before
        while not earlier.settled and earlier.day > self.day.replace(day=1):
            earlier = earlier.before
        return earlier

    @cached_property
    def after(self) -> Self:
        return type(self)(self.journals, self.day + DAY, self.timezone, self._live_only or self.is_live)

    @cached_property
    def plans(self) -> list[Entry]:
        """The day-ahead plans, each active from its `counts_from`."""
        return _standing(self.of_kind(Kind.PLAN))

    @cached_property
    def plan(self) -> list[Entry]:
        """The steps of the plan behind the buyer's offers. Until one stands, those of the latest attempt."""
        if self.plans:
            return self.behind(self.plans[-1])
        attempts = self.of_kind(Kind.INGEST)
        return self.drafts(attempts[-1].run.id) if attempts else []

    @cached_property
    def reschedules(self) -> list[Entry]:
        """The day's own, each active from its `start` until the next."""
        return _standing(self.of_kind(Kind.RESCHEDULE))

    @cached_property
    def earlier_reschedules(self) -> list[Entry]:
        """The last before the day, if its plan may reach into it."""
        return [] if self._starts_afresh else self._last_rescheduled(self._live_only or self.is_live)[-1:]

    def reschedule_before(self, at: datetime) -> Entry | None:
        """The latest since the start of the day before."""
        latest_first = reversed((*self.earlier_reschedules, *self.reschedules))
        return next((one for one in latest_first if self.before.quarters.start <= one.run.at < at), None)

    @cached_property
    def observations(self) -> list[Entry]:
        """Those that the reschedules rest on, and any that a later run has made since."""
        found = [entry for one in self.reschedules for entry in self.behind(one)]
        latest = self.latest(Kind.OBSERVE)
        return [*found, latest] if latest and all(one.run.at < latest.run.at for one in found) else found

    @cached_property
    def settled(self) -> Entry | None:
        return self.latest(Kind.SETTLE)

    @cached_property
    def closed(self) -> Entry | None:
        """What the settlement rests on. Until there is one, the latest attempt."""
        return self.behind(self.settled)[0] if self.settled else self.latest(Kind.CLOSE)

    @property
    def is_corrected(self) -> bool:
        """Whether it was settled on one site file, in place of those that it was run on."""
        return bool(self.settled and self.closed and self.closed.corrects_site)

    @property
    def has_own_run(self) -> bool:
        return bool(self.plans or self.reschedules or self.settled)

    @property
    def was_run(self) -> bool:
        """Whether there is anything to settle."""
        return bool(self.plans or self.reschedules) or any(map(self.reaches, self.earlier_reschedules))

    @cached_property
    def mode(self) -> Mode | None:
        """How it was operated, or else planned."""
        runs = self.reschedules or self.plan or self.earlier_reschedules
        return Mode.LIVE if self.is_live else runs[-1].run.mode if runs else None

    @cached_property
    def versions(self) -> list[tuple[datetime, str | None]]:
        """The site file's, each with the instant from which it counts. None is one that was not kept."""
        start, end = self.quarters.start, self.quarters.end
        if self.closed and self.is_corrected:
            return [(start, self.closed.version)]
        earlier = [one for one in (*self.earlier_reschedules, *self.plans) if _since(one) <= start]
        first = max(earlier, key=_since, default=None) or next(iter(self.reschedules + self.plan), None)
        found = [(start, first.version if first else None)]
        for entry in self.of_kind(Kind.RESCHEDULE):
            if (since := entry.counts_from or start) < end:
                found = [one for one in found if one[0] < since]
                found += [] if found and found[-1][1] == entry.version else [(since, entry.version)]
        return found

    def of_kind(self, kind: Kind) -> list[Entry]:
        return self._by_kind[kind].copy()

    def latest(self, kind: Kind, part: str = "") -> Entry | None:
        return next((one for one in reversed(self._by_kind[kind]) if one.part == part), None)

    def behind(self, entry: Entry) -> list[Entry]:
        """Those that it rests on. The entry may be one of an earlier day."""
        written = self.written if entry.day == self.day else self.journals.entries(entry.day)
        by_id = {one.id: one for one in written if one.id in entry.rests_on}
        return [by_id[id] for id in entry.rests_on]

    def drafts(self, run: str) -> list[Entry]:
        """A run's latest entry for each step, but none that rests on a step which it has since done again."""
        own = [
            entry for entry in self.written if entry.run.id == run and entry.kind not in (*NOTES, Kind.PLAN)
        ]
        latest = {(entry.kind, entry.part): entry.id for entry in own}
        void = {entry.id for entry in own} - set(latest.values())
        for entry in own:
            void |= {entry.id} if void.intersection(entry.rests_on) else set()
        return [entry for entry in own if entry.id not in void]

    def reaches(self, entry: Entry) -> bool:
        """Whether an hourly step has rows for this day."""
        day = self.quarters
        return bool(entry.start and entry.end and entry.start < day.end and entry.end > day.start)

    def was_running(self, at: datetime) -> bool:
        """Whether a live run came before this time, on this day or in the month before it."""
        month = (one for back in range(32) for one in self.journals.entries(self.day - back * DAY))
        return _has_live_run(one for one in month if one.run.at <= at)

    def other_timezone(self, timezone: str) -> str | None:
        """One with other midnights, in which this day or a day beside it was run or billed live."""
        for day in (self.day - DAY, self.day, self.day + DAY):
            other = StandingRuns(self.journals, day, timezone, live_only=True)
            then, now = other.quarters, Horizon.of_day(day, ZoneInfo(timezone), 15)
            if (then.start, then.end) != (now.start, now.end) and other.has_own_run:
                return other.timezone
        return None

    @cached_property
    def _by_kind(self) -> dict[Kind, list[Entry]]:
        kinds: dict[Kind, list[Entry]] = defaultdict(list)
        for entry in self.entries:
            kinds[entry.kind].append(entry)
        return kinds

    @cached_property
    def _starts_afresh(self) -> bool:
        begun = self.latest(Kind.BACKTEST, "begun")
        return begun is not None and begun.starts_afresh

    def _last_rescheduled(self, live_only: bool) -> list[Entry]:
        for back in range(1, LONGEST_PLAN_DAYS + 1):
            entries = _visible(self.journals.entries(self.day - back * DAY), live_only)
            if found := [entry for entry in entries if entry.kind is Kind.RESCHEDULE]:
                return found
        return []


def _has_live_run(entries: Iterable[Entry]) -> bool:
    return any(entry.is_live and entry.kind in (Kind.PLAN, Kind.RESCHEDULE) for entry in entries)


def _visible(entries: Sequence[Entry], live_only: bool) -> list[Entry]:
    """The live ones or the others. A live plan that is under way already hides a replayed one."""
    live = [entry for entry in entries if entry.is_live]
    if not (live or live_only):
        return list(entries)
    if live_only or len(live) == len(entries) or _has_live_run(live):
        return live
    planning = [entry for entry in entries if entry.kind is Kind.INGEST]
    if planning and planning[-1].is_live:
        return live
    return [entry for entry in entries if not entry.is_live or entry.run.job is Job.CONTROL]


def _standing(entries: Iterable[Entry]) -> list[Entry]:
    """Each replaces those that were written before it and begin no sooner."""
    standing: list[Entry] = []
    for entry in entries:
        while standing and _since(standing[-1]) >= _since(entry):
            standing.pop()
        standing.append(entry)
    return standing


def _since(entry: Entry) -> datetime:
    return entry.start or entry.counts_from or entry.run.at
