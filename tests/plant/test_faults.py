"""Two machines with a store each and one site, on every link, through seeded mixtures of faults."""

import os
import shutil
from datetime import timedelta
from random import Random

import pytest
import yaml

from flexops.core.orders import Order
from flexops.core.signals import OWN_CONTROL
from flexops.net import http
from flexops.pipeline.controller.cycle import Controller
from flexops.pipeline.hourly import steps
from flexops.pipeline.run import LiveRuns
from flexops.plant import mqtt
from flexops.plant.links import open_link
from flexops.site.file import load_site
from tests.plant.bench import DEAR_AT_NOON
from tests.plant.stand_ins import Bridge, Broker, HomeAssistant
from tests.sites import at, battery, fields, home, reserve

CYCLE, LEASE = 10, 60
URL = "http://127.0.0.1:1"
"""No request is sent: the stand-ins take the place of the client."""
LINKS = {
    HomeAssistant: {"link": {"type": "home_assistant", "url": URL}},
    Broker: {"link": {"type": "mqtt", "host": "127.0.0.1"}},
    Bridge: {"link": {"type": "http"}, "state": {"url": URL}, "webhook": {"url": URL}},
}
AHEAD = {"first": timedelta(), "second": timedelta(seconds=45)}
"""Each machine's clock."""


class Trial:
    """Once made, it is noon, and the first machine steers."""

    def __init__(self, world, folder, clock):
        def member(name):
            own = battery(capacity_kwh=500, device=world.device(name, "battery"))
            return home(own, id=name, load_kw=1, device=world.device(name, "meter"))

        site = fields(
            *map(member, world.batteries),
            tariff=DEAR_AT_NOON,
            reserve=reserve(baseline="gate", period_minutes=15),
            control=LINKS[type(world)] | {"write": True},
        )
        (folder / "site.yaml").write_text(yaml.safe_dump(site))
        (folder / "first/_control/site=test").mkdir(parents=True)
        self.world, self.site, self._folder, self._clock = world, load_site(folder), folder, clock
        self.controllers, self.statuses, self.order_kw = {}, {}, 0
        self.start("first")
        self.run(2 * CYCLE)
        run = LiveRuns(self.site, folder / "first").hourly(world.now)
        steps.observe(run), steps.reschedule(run)
        self.controllers["first"].plans.refresh(world.now)
        shutil.copytree(folder / "first", folder / "second")
        self.run(2 * CYCLE)

    def start(self, machine, identity=None):
        self.world.machine = machine
        runs = LiveRuns(self.site, self._folder / machine)
        self.controllers[machine] = Controller(runs, open_link(self.site), identity or machine, lambda: None)
        self.controllers[machine].plans.refresh(self.world.now)

    def run(self, seconds):
        world = self.world
        terms = {
            "product": "reserve",
            "direction": "down" if self.order_kw > 0 else "up",
            "price_eur_per_kwh": 9,
        }
        order = Order(start=at(12), end=at(13), energy_kwh=abs(self.order_kw) or 1, **terms)
        for _ in range(seconds // CYCLE):
            world.advance(CYCLE)
            self._clock.move_to(world.now, tick=False)
            world.report()
            self.statuses = {}
            for world.machine, controller in self.controllers.items():
                self._clock.move_to(now := world.now + AHEAD[world.machine], tick=False)
                controller.activations._by_day = {at(12).date(): (order,) if self.order_kw else ()}
                self.statuses[world.machine] = controller.cycle(now)
                world.settle()

    def commands(self):
        """Those of the last cycle that were to be written, by home."""
        written = (status for status in self.statuses.values() if status.is_written)
        return {one.member: one.command for status in written for one in status.devices if one.command}


@pytest.fixture
def trial(tmp_path, time_machine, monkeypatch):
    worlds = []

    def trial(kind):
        worlds.append(world := kind(at(12) - timedelta(seconds=2 * CYCLE)))
        monkeypatch.setattr(http, "request", getattr(world, "request", None))
        monkeypatch.setattr(mqtt, "new_client", getattr(world, "new_client", None))
        return Trial(world, tmp_path, time_machine)

    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setenv("FLEXOPS_HOME_ASSISTANT_TOKEN", "s3cret")
    yield trial
    while worlds and worlds[0].slow_writes:
        worlds[0].advance(LEASE)


def stir(own, random):
    """Battery a stays sound."""
    world = own.world
    if random.random() < 0.3:
        own.order_kw = random.choice([-1, 1]) * random.uniform(1, 14)
    for one in (world.batteries["b"], world.batteries["c"]):
        if random.random() < 0.15:
            one.trouble = random.choice([None, None, None, "refuses", "ignores", "out", 10, 30, 80])
        if random.random() < 0.05:
            one.unit = random.choice(["W", "kW"])
        if random.random() < (0.15 if one.is_overridden else 0.03):
            one.is_overridden = not one.is_overridden
    if random.random() < (0.12 if world.cut_off else 0.03):
        world.cut_off = set() if world.cut_off else {random.choice(list(AHEAD))}
    if random.random() < 0.015:
        world.restart()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", LINKS)
def test_devices_fail_safe_and_one_controller_steers_whatever_happens(trial, kind, seed):
    own, random = trial(kind), Random(f"{kind.__name__} {seed}")
    world, sound = own.world, own.world.batteries["a"]
    told = {name: [command.power_kw] for name, command in own.commands().items()}
    # The second machine has a folder of its own, or a copy of the first one's.
    own.start("second", identity="first" if seed % 2 else None)
    due = dict.fromkeys(world.batteries, world.now + timedelta(seconds=LEASE))
    by_hand, steering, followed, written_late = {}, [], 0, set()

    for _ in range(120):
        stir(own, random)
        # Nothing can undo a late write while the network is cut.
        written_late = written_late if world.cut_off else set()
        written_late |= {id(write[1]) for write in world.slow_writes}
        own.run(CYCLE)
        commands = own.commands()
        steering.append([machine for machine, status in own.statuses.items() if status.is_written])
        assert len(world.writers) <= 1, "Two controllers write."

        for name, one in world.batteries.items():
            if commands.get(name, OWN_CONTROL) != OWN_CONTROL:
                told[name].append(commands[name].power_kw)
                due[name] = world.now + timedelta(seconds=LEASE)
            if not one.answers or id(one) in written_late:
                due[name] = max(due[name], world.now + timedelta(seconds=2 * CYCLE))
            for what, before_kw, kw in one.changes:
                if what == "kw" and abs(kw) > abs(before_kw):
                    assert any(abs(kw - asked) < 0.011 for asked in told[name] if asked), (
                        "It was never told that."
                    )
            one.changes.clear()

            if name in by_hand and one.is_overridden:
                assert (one.mode, one.kw) == by_hand[name], "Its owner's setting is undone."
            elif by_hand.pop(name, None):
                one.is_owed_its_return = True
            elif world.now >= due[name]:
                assert one.is_its_own, "It is not back under its own control."
                if one.is_overridden and not one.is_owed_its_return:
                    one.mode, one.kw = by_hand[name] = one.mode and "charge", 0.77

        if steering[-1] and steering[-3:] == [steering[-1]] * 3:
            followed += 1
            assert sound.lease_ends - world.now >= timedelta(seconds=LEASE / 2), "The sound one is held up."
            assert any(abs(sound.power_kw - kw) < 0.06 for kw in told["a"][-2:]), "The sound one is held up."
    assert followed > 40 and min(told["a"]) < 0 < max(told["a"])


@pytest.mark.parametrize("kind", LINKS)
def test_a_second_machine_whose_clock_is_ahead_watches_until_the_first_is_gone(trial, kind):
    own = trial(kind)
    own.start("second")
    for _ in range(12):
        own.run(CYCLE)
        assert own.statuses["first"].is_written and "Another controller" in own.statuses["second"].problems[0]
    own.world.cut_off = {"first"}
    own.run(LEASE + 3 * CYCLE)
    own.world.cut_off = set()
    own.run(2 * CYCLE)
    assert own.statuses["second"].is_written and "Another controller" in own.statuses["first"].problems[0]

    own.world.machine = "second"
    own.controllers.pop("second").stop(own.world.now + AHEAD["second"])
    assert not any(one.lease_ends for one in own.world.batteries.values())
    own.run(2 * CYCLE)
    assert own.statuses["first"].is_written


def test_the_link_puts_back_a_mode_that_no_automation_did_and_then_leaves_it_to_its_owner(trial):
    own = trial(HomeAssistant)
    world, stuck = own.world, own.world.batteries["b"]
    own.order_kw = -12
    own.run(2 * CYCLE)
    world.has_way_back, stuck.trouble, world.cut_off = False, "refuses", {"first"}
    own.run(2 * LEASE)
    world.cut_off, own.controllers["first"].plans._ready = set(), {}
    own.run(LEASE)
    refusal = "b/battery refused its command: select.b answered select_option with 500: The inverter is busy."
    assert stuck.mode == "discharge" and refusal in own.statuses["first"].problems

    stuck.trouble = None
    own.run(3 * CYCLE)
    assert stuck.mode == "auto"
    stuck.mode = "charge"
    own.run(LEASE)
    assert stuck.mode == "charge"


@pytest.mark.parametrize("cut_seconds", [2 * LEASE, 2 * CYCLE, LEASE + CYCLE])
def test_a_write_that_lands_after_the_way_back_is_undone_though_its_answer_was_lost(trial, cut_seconds):
    """It lands after 100 s. The link is back after that, before the lease ends, or between the two."""
    own = trial(HomeAssistant)
    world, slow = own.world, own.world.batteries["c"]
    slow.trouble, own.order_kw = 100, -14
    own.run(CYCLE)
    slow.trouble, world.cut_off, own.controllers["first"].plans._ready = None, {"first"}, {}
    slow.changes.clear()
    own.run(cut_seconds)
    world.cut_off = set()
    own.run(max(100 - cut_seconds, 0) + 2 * CYCLE)
    assert slow.changes[-1][1] == 0 > slow.changes[-1][2], "The write did not land after the way back."
    assert slow.power_kw == 0 and not slow.lease_ends

    slow.kw = slow.changes[-1][2]
    own.run(LEASE)
    assert slow.power_kw < 0, "Its owner's setting is undone."


def test_a_battery_that_does_not_turn_rests_and_takes_its_power_once_it_has_turned(trial):
    own = trial(HomeAssistant)
    stuck = own.world.batteries["b"]
    own.run(2 * CYCLE)
    assert stuck.power_kw == pytest.approx(-1, abs=0.1)
    stuck.trouble, own.order_kw = "keeps its mode", 12
    for _ in range(3):
        own.run(CYCLE)
        assert own.commands()["b"].power_kw > 1 and stuck.power_kw == 0
    stuck.trouble = None
    own.run(3 * CYCLE)
    assert stuck.power_kw == pytest.approx(own.commands()["b"].power_kw, abs=0.06) and stuck.power_kw > 1


def test_a_refusal_is_no_problem_once_the_device_is_back(trial):
    own = trial(HomeAssistant)
    own.world.batteries["b"].trouble, own.controllers["first"].plans._ready = "refuses", {}
    own.run(LEASE)
    assert "refused" in own.statuses["first"].problems[0]
    own.world.batteries["b"].trouble = None
    own.run(CYCLE)
    assert "refused" not in own.statuses["first"].problems[0]


def test_the_other_batteries_cover_what_a_coarse_step_leaves(trial):
    own = trial(HomeAssistant)
    own.world.batteries["b"].step_w, own.order_kw = 2000, -5
    own.run(5 * LEASE)
    assert own.commands()["b"].power_kw == own.world.batteries["b"].power_kw in (0, -2, -4)
    assert sum(map(own.world.meter_kw, "abc")) == pytest.approx(-5, abs=0.3)


def test_a_refused_subscription_is_named(trial):
    own = trial(Broker)
    own.world.refused = {"b/battery/state", "flexops/test/controller"}
    own.world.restart()
    own.run(LEASE)
    status = own.statuses["first"]
    assert "refuses a subscription to b/battery/state" in status.devices[3].problem
    assert "refuses a subscription to flexops/test/controller" in status.problems[0] and not status.is_written
