"""What each device reads and would be told, found without writing anything anywhere."""

import time
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from flexops.control.steering import Steering
from flexops.core.signals import Condition
from flexops.pipeline.controller.orders import Activations
from flexops.pipeline.controller.plans import Plans
from flexops.pipeline.run import LiveRuns
from flexops.plant.links import open_link
from flexops.plant.status import Status, load_status
from flexops.site.control import Mqtt
from flexops.site.schema import Site
from flexops.store.address import state_folder


class Preview(NamedTuple):
    status: Status
    is_controlled: bool
    """Then the status is the running controller's own."""


def preview(site: Site, out: str | Path) -> Preview:
    saved = load_status(state_folder(out), site.name)
    if saved and site.control.link and saved.is_current(site, datetime.now(UTC)):
        return Preview(saved, True)
    runs = LiveRuns(site, out)
    plans, activations = Plans(runs), Activations(runs)
    with closing(open_link(site)) as link:
        # Homes report in their own time, so a broker is given a cycle and a half to pass that on.
        give_up = time.monotonic() + 1.5 * site.control.cycle_seconds * isinstance(site.control.link, Mqtt)
        while any(one.fault for one in link.read(datetime.now(UTC)).values()) and time.monotonic() < give_up:
            time.sleep(0.2)
        plans.refresh(now := datetime.now(UTC))
        activations.refresh(now)
        readings = link.read(now := datetime.now(UTC))
    steering, order_kw = Steering(site, saved.devices if saved else ()), activations.order_kw(now)
    devices = steering.cycle(now, readings, plans.active(now), order_kw, is_written=False)
    devices = [
        replace(one, read_at=readings[one.owner].at) if one.condition is Condition.STALE else one
        for one in devices
    ]
    problems = [problem for problem in (plans.problem(now), activations.problem) if problem]
    return Preview(
        Status(now, False, devices, problems, steering.net_kw, order_kw=order_kw, notes=list(link.notes)),
        False,
    )
