"""The real controller and the real steps on a stopped clock, with simulated homes in place of the broker."""

import json
from datetime import UTC, datetime, timedelta

import yaml

from benchmarks.control.homes import Homes
from flexops.core.errors import FlexopsError
from flexops.core.orders import Order
from flexops.pipeline.controller.cycle import Controller
from flexops.pipeline.hourly import steps
from flexops.pipeline.run import LiveRuns
from flexops.plant import messages
from flexops.plant.link import Link
from flexops.site.file import load_site
from tests.sites import at, fields

DEAR_AT_NOON = {
    "buy": {"bands": [{"start": "11:00", "end": "18:00", "value": 0.4}], "otherwise": 0.1},
    "sell": 0,
}


def linked(*members, control=None, **top):
    """Each meter and asset gets its topic."""
    for member in members:
        member["device"] = {"topic": f"{member['id']}/meter"}
        for asset in member["assets"]:
            asset["device"] = {"topic": f"{member['id']}/{asset['id']}"} | asset.get("device", {})
    link = {"link": {"type": "mqtt", "host": "127.0.0.1"}, "write": True}
    return fields(*members, **{"tariff": DEAR_AT_NOON} | top, control=link | (control or {}))


class DirectLink(Link):
    """`lags` delays a topic's states by so many reports, and `edits` changes them."""

    def __init__(self, site, homes):
        self.site, self.homes, self.is_down = site, homes, False
        self.states, self.lags, self.edits, self._claim = {}, {}, {}, None

    def take(self, topic, payload):
        topic = topic.removesuffix("/state")
        state = json.dumps(json.loads(payload) | self.edits.get(topic, {})).encode()
        self.states[topic] = [*self.states.get(topic, ())[-9:], (state, datetime.now(UTC))]

    def read(self, now):
        if self.is_down:
            raise FlexopsError("The link is down.")
        readings = {}
        for one in self.site.connected:
            states = self.states[topic := one.device.topic]
            payload, _ = states[max(len(states) - 1 - self.lags.get(topic, 0), 0)]
            readings[one.owner] = messages.reading_in(payload, one, states[-1][1])
        return readings

    def write(self, commands, renewed, lease):
        for member, asset in (*commands, *renewed):
            command = commands.get((member, asset))
            message = messages.lease_fields(lease) | (messages.command_fields(command) if command else {})
            self.homes.hear(f"{member}/{asset}/{'command' if command else 'lease'}", json.dumps(message))

    def claim(self, claim):
        self._claim = claim

    @property
    def claimed(self):
        return self._claim


class Bench:
    def __init__(self, tmp_path, clock, site, start=None):
        (tmp_path / "site.yaml").write_text(yaml.safe_dump(site))
        self.site, self.out, self.clock = load_site(tmp_path), tmp_path / "out", clock
        self.runs, self.homes = LiveRuns(self.site, self.out), Homes(self.site)
        self.link, self.asked = DirectLink(self.site, self.homes), []
        self.now = (start or at(12)) - 2 * timedelta(seconds=self.site.control.cycle_seconds)
        (self.out / "_control/site=test").mkdir(parents=True)
        self.restart()
        self.run(2 * self.site.control.cycle_seconds)

    def restart(self, identity="one"):
        self.controller = Controller(self.runs, self.link, identity, lambda: self.asked.append(self.now))
        self.controller.plans.refresh(self.now)

    def plan(self):
        run = self.runs.hourly(self.now)
        observed, planned = steps.observe(run), steps.reschedule(run)
        self.controller.plans.refresh(self.now)
        return observed, planned

    def order(self, kw):
        """From noon for an hour, as if the BSP had answered so."""
        terms = {"product": "reserve", "direction": "down" if kw > 0 else "up", "price_eur_per_kwh": 0.3}
        order = Order(start=at(12), end=at(13), energy_kwh=abs(kw), **terms)
        self.controller.activations._by_day = {at(12).date(): (order,)}

    def run(self, seconds, controlled=True):
        """The meters' sum before each cycle."""
        cycle, nets_kw = self.site.control.cycle_seconds, []
        for _ in range(round(seconds / cycle)):
            self.now += timedelta(seconds=cycle)
            self.clock.move_to(self.now, tick=False)
            self.homes.step(self.link.take, cycle / 3600)
            nets_kw.append(self.homes.net_kw)
            if controlled:
                self.status = self.controller.cycle(self.now)
                if self.now.minute % 15 == self.now.second == 0:
                    self.controller.plans.refresh(self.now)
        self.controller.recorder.publish()
        return nets_kw

    def seen(self, member, asset=None):
        return next(one for one in self.status.devices if one.owner == (member, asset))
