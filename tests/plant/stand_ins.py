"""Batteries that fail, and stand-ins for what lies between them and a link. Each keeps the real one's rules.

Time moves only by `World.advance`. tests/home_assistant holds the real Home Assistant to the same rules.
"""

import json
import threading
import time
from collections import deque
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from types import SimpleNamespace

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from flexops.net import http

MODES = ("auto", "hold", "charge", "discharge")


@dataclass
class Battery:
    """With a mode its number is unsigned. Without one it is signed, and 0 is its own control."""

    mode: str | None
    kw: float = 0
    unit: str = "W"
    step_w: int = 10
    trouble: str | int | None = None
    """`refuses`, `ignores`, `keeps its mode`, `out`, or the seconds that a write takes."""
    is_overridden: bool = False
    lease_ends: datetime | None = None
    is_owed_its_return: bool = False
    changes: list = field(default_factory=list)
    """Of its power, by a write: the field, and the power before and after."""

    @property
    def power_kw(self):
        return self.kw * {None: 1, "charge": 1, "discharge": -1}.get(self.mode, 0)

    @property
    def is_its_own(self):
        return self.mode == "auto" if self.mode else self.kw == 0

    @property
    def answers(self):
        return not isinstance(self.trouble, str)

    def take(self, **settings):
        before_kw = self.power_kw
        vars(self).update(settings)
        self.changes.append((*settings, before_kw, self.power_kw)[-3:])

    def end_lease(self):
        self.is_owed_its_return |= self.lease_ends is not None
        self.lease_ends = None

    def go_back(self):
        self.mode, self.kw = ("auto", self.kw) if self.mode else (None, 0)


class World:
    """Each home uses about 1 kW, and has the lease blueprint unless `has_way_back` is false."""

    def __init__(self, now):
        self.now, self.has_way_back = now, True
        self.batteries = {"a": Battery("auto"), "b": Battery("auto"), "c": Battery(None)}
        self.slow_writes = []
        """When each lands, on which battery, and what it does then."""
        self.machine, self.cut_off, self.writers = None, set(), set()
        """Whose cycle it is, those that reach nothing, and those that have written since `advance`."""

    def advance(self, seconds):
        self.now += timedelta(seconds=seconds)
        self.writers = set()
        for battery in self.batteries.values():
            if battery.lease_ends and (battery.lease_ends <= self.now or battery.is_overridden):
                battery.end_lease()
            if (
                battery.is_owed_its_return
                and not battery.lease_ends
                and battery.answers
                and self.has_way_back
            ):
                battery.go_back()
                battery.is_owed_its_return = False
        for write in [write for write in self.slow_writes if write[0] <= self.now]:
            self.slow_writes.remove(write)
            write[2]()
            self.settle()

    def settle(self):
        """Until every write is over, or waits for a slow battery."""

    def report(self):
        """Where the homes push their state."""

    def meter_kw(self, name):
        return 1 + self.now.second / 5000 + self.batteries[name].power_kw

    @property
    def _caller(self):
        """A thread stays on the machine whose cycle started it."""
        thread = threading.current_thread()
        return (
            self.machine
            if thread is threading.main_thread()
            else vars(thread).setdefault("machine", self.machine)
        )

    def _require_network(self):
        if self._caller in self.cut_off:
            raise http.RequestFailed("it is cut off")


def _reply(status, content):
    return http.Response(status, "", {}, json.dumps(content).encode())


class HomeAssistant(World):
    """A call is answered when its device has taken it, and one to an unavailable entity with 200."""

    def __init__(self, now):
        super().__init__(now)
        self.posted, self._waiting = {}, {}

    def advance(self, seconds):
        """A cut breaks off the calls that wait. Their writes go on."""
        for answered, machine in list(self._waiting.items()):
            if machine in self.cut_off:
                self._answer(answered)
        self.settle()
        super().advance(seconds)

    def _answer(self, answered):
        self._waiting.pop(answered, None)
        answered.set()

    def device(self, name, part):
        if part == "meter":
            return {"power": f"sensor.{name}_meter"}
        read = {"power": f"sensor.{name}", "soc": "sensor.soc", "override": f"input_boolean.{name}"}
        mode = {"mode": f"select.{name}"} if self.batteries[name].mode else {}
        return read | mode | {"setpoint": f"number.{name}", "lease": f"timer.{name}"}

    def restart(self):
        self.posted.clear()
        for battery in self.batteries.values():
            battery.end_lease()

    def settle(self):
        while sum(thread.name == "device" for thread in threading.enumerate()) > len(self._waiting):
            time.sleep(0.0005)

    def request(self, url, body, **_):
        self._require_network()
        kind, *rest = url.partition("/api/")[2].split("/")
        if kind == "services":
            return self._call(rest[1], **json.loads(body))
        if body:
            self.posted[rest[0]] = json.loads(body)
            return _reply(200, {})
        states = {
            entity: {"entity_id": entity, **state} for entity, state in (self._states() | self.posted).items()
        }
        return _reply(200, states[rest[0]] if rest else list(states.values()))

    def _states(self):
        states = {"sensor.soc": (50, {"unit_of_measurement": "%"})}
        for name, one in self.batteries.items():
            size, unit = self._size(one), {"unit_of_measurement": one.unit}
            # The step stays that in W, whatever the unit shown.
            limits = {"min": 0 if one.mode else -5 * size, "max": 5 * size, "step": one.step_w}
            own = {
                f"sensor.{name}": (one.power_kw * size, unit),
                f"number.{name}": (round(one.kw * size, 1), unit | limits),
                f"select.{name}": (one.mode, {"options": MODES}),
            }
            states |= dict.fromkeys(own, ("unavailable", {})) if one.trouble == "out" else own
            states[f"sensor.{name}_meter"] = self.meter_kw(name), {"unit_of_measurement": "kW"}
            states[f"timer.{name}"] = "active" if one.lease_ends else "idle", {}
            states[f"input_boolean.{name}"] = "on" if one.is_overridden else "off", {}
        return {entity: {"state": str(state), "attributes": more} for entity, (state, more) in states.items()}

    def _size(self, battery):
        return 1000 if battery.unit == "W" else 1

    def _call(self, service, entity_id, duration=None, value=None, option=None):
        battery = self.batteries[entity_id.partition(".")[2]]
        if is_cycle := threading.current_thread() is threading.main_thread():
            self.writers.add(self.machine)
        if service == "start":
            battery.lease_ends = self.now + timedelta(seconds=duration)
        elif service == "finish":
            battery.end_lease()
        elif battery.trouble == "refuses":
            return _reply(500, {"message": "The inverter is busy"})
        elif battery.answers or (battery.trouble == "keeps its mode" and not option):
            setting = {"mode": option} if option else {"kw": value / self._size(battery)}
            if not (0 if battery.mode else -5) <= setting.get("kw", 0) <= 5:
                return _reply(400, {"message": f"Value {value} for {entity_id} is outside valid range"})
            if isinstance(battery.trouble, int):
                assert not is_cycle, "The cycle waits for a slow device."
                answered, lands = threading.Event(), self.now + timedelta(seconds=battery.trouble)
                self.slow_writes.append(
                    (lands, battery, lambda: (battery.take(**setting), self._answer(answered)))
                )
                self._waiting[answered] = self._caller
                answered.wait()
                self._require_network()
            else:
                battery.take(**setting)
        return _reply(200, [])


class _Homes(World):
    """They keep to docs/reference/mqtt.md."""

    def hear(self, name, term, command=None):
        battery = self.batteries[name]
        self.writers.add(self.machine)
        ends = min(datetime.fromisoformat(term["valid_until"]), self.now + timedelta(seconds=term["seconds"]))
        if battery.is_overridden or (command and command["mode"] == "own"):
            battery.end_lease()
        elif command or battery.lease_ends:
            battery.lease_ends = ends
        if command and battery.lease_ends and battery.answers:
            kw = command["power_kw"]
            settings = {"mode": command["mode"], "kw": abs(kw)} if battery.mode else {"kw": kw}
            self.slow_writes = [write for write in self.slow_writes if write[1] is not battery]
            lands = self.now + timedelta(seconds=battery.trouble or 0)
            self.slow_writes.append((lands, battery, lambda: battery.lease_ends and battery.take(**settings)))

    def reports(self):
        for name, one in self.batteries.items():
            yield name, None, {"power_kw": self.meter_kw(name)}
            if one.trouble != "out":
                yield name, "battery", {"power_kw": one.power_kw, "soc": 0.5, "override": one.is_overridden}


class Broker(_Homes):
    """At QoS 0 a client that is away misses a message. A retained one follows each subscription's answer."""

    def __init__(self, now):
        super().__init__(now)
        self.clients, self.retained, self.refused = [], {}, set()

    def device(self, name, part):
        return {"topic": f"{name}/{part}"}

    def restart(self):
        self.retained.clear()
        for client in self.clients:
            client.drop()

    def advance(self, seconds):
        super().advance(seconds)
        for client in self.clients:
            if client.machine in self.cut_off:
                client.drop()
            elif client.topics is None:
                client.loop_start()

    def report(self):
        for name, asset, state in self.reports():
            if asset:
                one = self.batteries[name]
                state |= {"setpoint_kw": one.power_kw} if one.lease_ends else {"mode": "own"}
            self.publish(f"{name}/{asset or 'meter'}/state", json.dumps(state))

    def new_client(self, *_):
        self.clients.append(_Client(self))
        return self.clients[-1]

    def publish(self, topic, payload, retain=False):
        if retain:
            self.retained[topic] = payload
        name, _, kind = topic.split("/")
        if kind in ("command", "lease"):
            self.hear(name, message := json.loads(payload), message if kind == "command" else None)
        for client in self.clients:
            if topic in (client.topics or ()):
                client.deliver(topic, payload, retain=False)


class _Client:
    """As much of paho's as the link uses."""

    host, port = "127.0.0.1", 1883

    def __init__(self, broker):
        self._broker, self.machine, self.topics, self._asked = broker, broker.machine, None, deque()

    def loop_start(self):
        self.topics = set()
        self.on_connect(self, None, None, ReasonCode(PacketTypes.CONNACK), None)
        while self._asked:
            asked, broker = self._asked.popleft(), self._broker
            self.topics |= (granted := set(asked) - broker.refused)
            codes = [
                ReasonCode(PacketTypes.SUBACK, identifier=0 if one in granted else 0x80) for one in asked
            ]
            self.on_subscribe(self, None, 1, codes, None)
            for topic in granted & broker.retained.keys():
                self.deliver(topic, broker.retained[topic], retain=True)

    def subscribe(self, topics):
        self._asked.append([topic for topic, _ in topics])

    def publish(self, topic, payload, retain):
        if self.topics is not None:
            self._broker.publish(topic, payload, retain)

    def deliver(self, topic, payload, retain):
        self.on_message(self, None, SimpleNamespace(topic=topic, payload=payload.encode(), retain=retain))

    def drop(self):
        self.topics = None
        self.on_disconnect(self, None, None, None, None)


class Bridge(_Homes):
    """It keeps to docs/how-to/devices.md."""

    def __init__(self, now):
        super().__init__(now)
        self.holder, self.held_until = None, now

    def device(self, name, part):
        return {}

    def restart(self):
        self.held_until = self.now

    def request(self, url, body, **_):
        self._require_network()
        if body is None:
            whose = ({"member": name, "asset": asset} | state for name, asset, state in self.reports())
            return _reply(200, [row | {"time": self.now.isoformat()} for row in whose])
        post = json.loads(body)
        if post["controller"] != self.holder and self.now < self.held_until:
            return _reply(409, {})
        self.holder, self.held_until = post["controller"], self.now + timedelta(seconds=post["seconds"])
        for one in (*post["commands"], *post["renewed"]):
            self.hear(one["member"], post, one if "mode" in one else None)
        return _reply(200, {"controller": self.holder})
