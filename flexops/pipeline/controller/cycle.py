"""One cycle of the controller: read the devices, run the tracker, write what changed, and record it all."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from flexops.control.steering import Steering
from flexops.core.errors import FlexopsError
from flexops.core.signals import Reading, name_of
from flexops.model.problem import Owner
from flexops.pipeline.controller.claim import Claimant
from flexops.pipeline.controller.journal import Journal, log
from flexops.pipeline.controller.orders import Activations
from flexops.pipeline.controller.plans import Plans
from flexops.pipeline.controller.recorder import Recorder
from flexops.pipeline.controller.replanning import Replanning
from flexops.pipeline.run import LiveRuns
from flexops.plant.link import Link, Taken, Writer
from flexops.plant.status import Status, load_status

_UNCLAIMED = "Nothing is written until this controller reads back its claim. Check that it may write that."


class Controller:
    """It takes live runs alone, so that no replay and no rehearsal can reach a device."""

    def __init__(self, runs: LiveRuns, link: Link, identity: str, ask_airflow: Callable[[], object]) -> None:
        self.site = site = runs.site
        store = runs.ledger.store
        saved = load_status(store.state, site.name)
        self.plans, self.activations = Plans(runs), Activations(runs)
        self.recorder = Recorder(site, store, saved)
        self._steering = (
            Steering(site, saved.devices, saved.at, saved.energy_kwh) if saved else Steering(site)
        )
        self._link, self._writer = link, Writer(link, site.control)
        self._claimant = Claimant(link, identity, site.control.expiry_seconds)
        self._replanning = Replanning(timedelta(seconds=site.control.response_seconds))
        self._ask_airflow = ask_airflow
        self._readings: Mapping[Owner, Reading] = {}
        self._last: Status | None = None
        self._awaits_claim = False
        self._journal = Journal(site)

    def cycle(self, now: datetime) -> Status:
        problems: list[str] = []
        is_read = is_written = False
        with _noting(problems):
            # While the link is down the last readings stand, until they are stale.
            self._readings, is_read = self._link.read(now), True
            is_written = self.site.control.may_write and self._has_claim(now, problems)

        active, order_kw = self.plans.active(now), self.activations.order_kw(now)
        devices = self._steering.cycle(now, self._readings, active, order_kw, is_written=is_written)

        with _noting(problems):
            # A process that was held up since it read may have lost the site.
            if is_written and self._claimant.holds(datetime.now(UTC)):
                commands = {one.owner: one.command for one in devices if one.command}
                self._writer.send(now, commands, self._readings)
            if is_read:
                self._link.publish(devices, self.plans.powers, is_written)
        problems += (
            f"{name_of(owner)} refused its command: {why}" for owner, why in self._link.refused.items()
        )
        problems += filter(None, (self.plans.problem(now), self.activations.problem))
        steering = self._steering
        status = Status(
            now,
            is_written,
            devices,
            problems,
            steering.net_kw,
            steering.energy_kwh,
            order_kw,
            notes=list(self._link.notes),
        )
        with _noting(problems):
            self.recorder.record(status)

        if reason := self._replanning.reason(now, active, devices, self.activations.unplanned, is_written):
            log.info("%s: asking for a reschedule, because %s.", self.site.name, reason)
            self._ask_airflow()
        self.recorder.flag(now, self._journal.note(status))
        self._last = status
        return status

    def stop(self, now: datetime) -> None:
        """What cannot be handed back now goes back when its lease ends."""
        if self._last is None:
            return
        with suppress(FlexopsError):
            if self._claimant.holds(now):
                self._writer.let_go(now)
                self._claimant.give_up(now)
        with suppress(FlexopsError):
            self.recorder.record(replace(self._last, has_stopped=True))
            self.recorder.publish()

    def _has_claim(self, now: datetime, problems: list[str]) -> bool:
        awaited, self._awaits_claim = self._awaits_claim, False
        try:
            if self._claimant.has_site(now):
                return True
        except Taken:
            self._writer.forget()
            raise
        self._writer.lapse()
        self._awaits_claim = True
        # Reading a claim back takes a cycle, which is no news.
        if awaited:
            problems.append(_UNCLAIMED)
        return False


@contextmanager
def _noting(problems: list[str]) -> Iterator[None]:
    try:
        yield
    except FlexopsError as error:
        problems.append(str(error))
