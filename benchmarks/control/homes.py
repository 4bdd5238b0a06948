"""Simulated homes that keep to docs/reference/mqtt.md, for a site whose link is MQTT.

    python -m benchmarks.control.homes SITE

They know batteries, cars, water heaters and PV, by a physics of their own. Loads are about 1 kW, and
there is no sun.
"""

import json
import random
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from threading import Event, Lock, Thread
from typing import Any

from paho.mqtt.client import Client, MQTTMessage

from flexops.plant.mqtt import new_client
from flexops.site.control import Mqtt
from flexops.site.file import load_site
from flexops.site.schema import Site

_NOISE_KW = 0.02


@dataclass
class Device:
    topic: str
    fields: dict[str, Any]
    """Those of its asset in the site file."""
    level: float
    """Its state of charge, or its temperature."""
    power_kw: float = 0
    command: dict[str, Any] = field(default_factory=dict)
    """Empty while it is under its own control."""
    expires: datetime | None = None
    commands_heard: int = 0
    is_dead: bool = False
    """It then does nothing, hears nothing and says nothing."""
    reports: dict[str, Any] = field(default_factory=dict)
    """Added to its state, such as an override."""

    def hear(self, kind: str, message: dict[str, Any]) -> None:
        if self.is_dead:
            self.command = {}
            return
        if kind == "command":
            self.command = {} if message["mode"] == "own" else message
            self.commands_heard += 1
        at_most = datetime.now(UTC) + timedelta(seconds=message["seconds"])
        self.expires = min(datetime.fromisoformat(message["valid_until"]), at_most)

    def run(self, hours: float, rest_kw: float, sun_kw: float) -> None:
        if self.is_dead or (self.expires and datetime.now(UTC) >= self.expires):
            self.command = {}
        own, told = self.fields, self.command.get("power_kw")
        if self.is_dead:
            self.power_kw = 0
        elif own["type"] == "pv":
            self.power_kw = -sun_kw if told is None else max(told, -sun_kw)
        elif own["type"] == "water_heater":
            kw = own["power_kw"] * (self.level < own["start_c"]) if told is None else told
            self.power_kw = kw * (self.level < own["max_c"])
            self.level += hours * self.power_kw / (own["volume_l"] * 4.186 / 3600)
        else:
            is_car = own["type"] == "ev"
            most_in, most_out = (own["charge_kw"], own["discharge_kw"]) if is_car else (own["power_kw"],) * 2
            kw = (most_in if is_car else -rest_kw) if told is None else told
            self.power_kw = min(max(kw, -most_out * (self.level > 0)), most_in * (self.level < 1))
            self.level = min(max(self.level + hours * self.power_kw / own["capacity_kwh"], 0), 1)

    def state(self) -> dict[str, Any]:
        sensors = {
            "pv": {},
            "water_heater": {"temperature_c": self.level},
            "ev": {"soc": self.level, "plugged": True},
        }
        held = {"mode": self.command.get("mode", "own"), "setpoint_kw": self.command.get("power_kw")}
        read = sensors.get(self.fields["type"], {"soc": self.level})
        return {"power_kw": round(self.power_kw, 3), **read, **held, **self.reports}


class Homes:
    def __init__(self, site: Site) -> None:
        self.devices: dict[tuple[str, str], Device] = {}
        self.meters_kw: dict[str, float] = {}
        self.loads_kw = {member.id: 1.0 for member in site.members}
        self.sun_kw = 1.0
        self._site, self._random, self._lock = site, random.Random(0), Lock()
        for member in site.members:
            for asset in member.assets:
                assert asset.device and asset.device.topic
                fields = dict(asset)
                level = fields.get("soc_start", fields.get("start_c", 0))
                self.devices[member.id, asset.id] = Device(asset.device.topic, fields, level)
        self._by_topic = {device.topic: device for device in self.devices.values()}

    @property
    def net_kw(self) -> float:
        with self._lock:
            return sum(self.meters_kw.values())

    @contextmanager
    def running(self, report_seconds: float) -> Iterator[None]:
        link = self._site.control.link
        assert isinstance(link, Mqtt)
        client, stop = new_client(link, 10), Event()
        topics = [(f"{topic}/{kind}", 0) for topic in self._by_topic for kind in ("command", "lease")]

        def subscribe(*_: Any) -> None:
            client.subscribe(topics)

        client.on_connect, client.on_message = subscribe, self._on_message
        client.reconnect_delay_set(1, 1)

        def run() -> None:
            while not stop.wait(report_seconds):
                self.step(client.publish, report_seconds / 3600)

        client.loop_start()
        (thread := Thread(target=run, daemon=True)).start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
            client.disconnect()
            client.loop_stop()

    def hear(self, topic: str, payload: str | bytes | bytearray) -> None:
        own, _, kind = topic.rpartition("/")
        with self._lock:
            self._by_topic[own].hear(kind, json.loads(payload))

    def step(self, publish: Callable[[str, str], object], hours: float) -> None:
        for member in self._site.members:
            assert member.device
            devices = [self.devices[member.id, asset.id] for asset in member.assets]
            with self._lock:
                net_kw = self.loads_kw[member.id] + self._random.uniform(-_NOISE_KW, _NOISE_KW)
                for device in sorted(devices, key=lambda device: device.fields["type"] == "battery"):
                    device.run(hours, net_kw, self.sun_kw)
                    net_kw += device.power_kw
                self.meters_kw[member.id] = net_kw
                states = {device.topic: device.state() for device in devices if not device.is_dead}
            for topic, state in (*states.items(), (member.device.topic, {"power_kw": round(net_kw, 4)})):
                publish(f"{topic}/state", json.dumps(state))

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        self.hear(message.topic, message.payload)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    homes = Homes(load_site(sys.argv[1]))
    homes.sun_kw = 0
    with suppress(KeyboardInterrupt), homes.running(2):
        while True:
            time.sleep(2)
            print(f"The meters read {homes.net_kw:.1f} kW.", flush=True)
