"""One cycle of the controller: read the devices, run the tracker, write what changed, and record it all."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime, timedelta

from flexops.control.steering import Steering
from flexops.core.errors import FlexopsError
from flexops.core.signals import Reading, name_of
from flexops.model.problem import Owner
from flexops.pipeline.controller.claim import UNCLAIMED, obstacle
from flexops.pipeline.controller.journal import Journal, log
from flexops.pipeline.controller.orders import Activations
from flexops.pipeline.controller.plans import Plans
from flexops.pipeline.controller.recorder import Recorder
from flexops.pipeline.controller.replanning import Replanning
from flexops.pipeline.run import LiveRuns
from flexops.plant.link import Claim, Link, Writer
from flexops.plant.status import Status, load_status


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
        self._link, self._writer, self._identity = link, Writer(link, site.control), identity
        self._replanning = Replanning(timedelta(seconds=site.control.response_seconds))
        self._ask_airflow = ask_airflow
        self._readings: Mapping[Owner, Reading] = {}
        self._last: Status | None = None
        self._obstacle: str | None = None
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
            if is_written:
                commands = {one.owner: one.command for one in devices if one.command}
                refused = self._writer.send(now, commands, self._readings)
                problems += [
                    f"{name_of(owner)} refused its command: {cause}" for owner, cause in refused.items()
                ]
            if is_read:
                self._link.publish(devices, self.plans.powers, is_written)
        problems += filter(None, (self.plans.problem(now), self.activations.problem))
        steering = self._steering
        status = Status(now, is_written, devices, problems, steering.net_kw, steering.energy_kwh, order_kw)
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
            if self._last.is_written:
                self._writer.let_go(now)
                self._link.claim(Claim(self._identity, now))
        with suppress(FlexopsError):
            self.recorder.record(replace(self._last, has_stopped=True))
            self.recorder.publish()

    def _has_claim(self, now: datetime, problems: list[str]) -> bool:
        expiry = timedelta(seconds=self.site.control.expiry_seconds)
        cause = obstacle(self._link, self._identity, now, expiry)
        if cause:
            self._writer.forget()
        # Reading a claim back takes a cycle, which is no news.
        if cause and (cause != UNCLAIMED or self._obstacle == UNCLAIMED):
            problems.append(cause)
        self._obstacle = cause
        return cause is None


@contextmanager
def _noting(problems: list[str]) -> Iterator[None]:
    try:
        yield
    except FlexopsError as error:
        problems.append(str(error))
