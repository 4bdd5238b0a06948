"""One home under a real Home Assistant, by its API and by MQTT, with the blueprints as they are shipped."""

import time
from datetime import UTC, datetime, timedelta

import pytest
import yaml

from benchmarks.control.broker import Broker
from flexops.core.time import quarter_of
from tests.home_assistant.server import Server
from tests.plant.live import live_site, soon
from tests.sites import battery, car, fields, home, reserve, tank

MODES = {"hold": "Standby", "charge": "Force charge", "discharge": "Force discharge"}
ENTITIES = {
    "meter": {"power": "sensor.grid_power"},
    "battery": {
        "power": "sensor.battery_power",
        "power_sign": -1,
        "soc": "sensor.battery_soc",
        "setpoint": "input_number.battery_watts",
        "mode": "select.battery_mode",
        "modes": MODES | {"own": "Self use"},
        "override": "input_boolean.battery_override",
        "lease": "timer.battery_lease",
    },
    "car": {
        "power": "sensor.charger_power",
        "soc": "sensor.car_soc",
        "plugged": "binary_sensor.car_plugged",
        "current": "input_number.charger_current",
        "switch": "input_boolean.charger",
        "charge_now": "input_boolean.car_charge_now",
        "lease": "timer.charger_lease",
    },
    "tank": {
        "power": "sensor.heater_power",
        "temperature": "sensor.heater_temperature",
        "switch": "input_boolean.heater",
        "lease": "timer.heater_lease",
    },
}
OWN_CONTROL = {
    "battery": ("select.battery_mode", "select_option", {"option": "Self use"}),
    "car": ("input_boolean.charger", "turn_on", {}),
    "tank": ("input_boolean.heater", "turn_on", {}),
}
NOISE = {
    "trigger": {"platform": "time_pattern", "seconds": "/1"},
    "action": {
        "service": "input_number.set_value",
        "data": {"entity_id": "input_number.noise", "value": "{{ now().second % 20 }}"},
    },
}


def automations(by_mqtt):
    def blueprint(name, **inputs):
        return {"use_blueprint": {"path": f"flexops/flexops-{name}.yaml", "input": inputs}}

    made = [NOISE]
    for name, (entity, service, data) in OWN_CONTROL.items():
        action = {"service": f"{entity.partition('.')[0]}.{service}", "data": {"entity_id": entity, **data}}
        inputs = {"lease": ENTITIES[name]["lease"], "written": entity, "own_state": data.get("option", True)}
        made.append(blueprint("lease", **inputs, own_control=[action]))
    for name, entities in ENTITIES.items() if by_mqtt else ():
        made.append(
            blueprint("mqtt", topic=f"homes/home/{name}", **entities | {"modes": MODES | {"own": "Self use"}})
        )
    return made


def write_site(folder, link, now, **control):
    """Power is dear for the next hours, so the car and the tank wait, and the battery covers the load."""
    by_mqtt = link["type"] == "mqtt"
    devices = {name: {"topic": f"homes/home/{name}"} if by_mqtt else own for name, own in ENTITIES.items()}
    assets = (
        battery(capacity_kwh=200, device=devices["battery"]),
        car(capacity_kwh=200, charge_kw=3.68, device=devices["car"] | {"rest_seconds": 0}),
        tank(on_off=True, start_c=60, device=devices["tank"] | {"rest_seconds": 0}),
    )
    dear = {"start": "11:00", "end": "18:00", "value": 0.4}
    site = fields(
        home(*assets, load_kw=1, device=devices["meter"]),
        # Where it is noon.
        timezone=f"Etc/GMT{now.hour - 12:+d}",
        tariff={"buy": {"bands": [dear], "otherwise": 0.1}, "sell": 0},
        reserve=reserve(baseline="gate", period_minutes=15),
        schedule={"bid_gate_minutes": 0},
        control={"link": link, "cycle_seconds": 1, **control},
    )
    folder.mkdir(exist_ok=True)
    (folder / "site.yaml").write_text(yaml.safe_dump(site))
    return folder


class Home:
    def __init__(self, server):
        self.server = server

    def is_near(self, least_kw, most_kw):
        return least_kw < float(self.server.state("sensor.grid_power")) / 1000 < most_kw

    def is_on_plan(self):
        return self.is_near(-0.15, 0.15) and self.server.state("select.battery_mode") == "Force discharge"

    def delivers(self):
        """The order is 3 kW up. In a quarter-hour that has begun, it makes up what it can, to 4 kW."""
        return self.is_near(-4.1, -2.8)

    def is_under_own_control(self):
        states = [self.server.state(entity) for entity, _, _ in OWN_CONTROL.values()]
        return states == ["Self use", "on", "on"]


def early_in_a_quarter_hour():
    """For the controller alone. Home Assistant keeps the real time, as two machines may differ."""
    return quarter_of(datetime.now(UTC)).replace(hour=12, minute=0) + timedelta(seconds=1)


@pytest.fixture
def started():
    """Each is killed after the test."""
    processes = []
    yield lambda process: processes.append(process) or process
    for process in processes:
        process.kill()


def test_a_home_is_watched_then_steered_by_the_api_and_is_safe_after_every_death(
    tmp_path, started, monkeypatch, flexops
):
    (tmp_path / "home").mkdir()
    server = started(Server(tmp_path / "home", automations(by_mqtt=False)))
    house, out, now = Home(server), tmp_path / "out", early_in_a_quarter_hour()
    link, times = {"type": "home_assistant", "url": server.url}, {"expiry_seconds": 6, "stale_seconds": 4}
    monkeypatch.setenv("FLEXOPS_HOME_ASSISTANT_TOKEN", server.token)
    folder = write_site(tmp_path / "site", link, now, **times)

    with live_site(folder, out, now, monkeypatch) as live:
        shown = flexops("devices", folder, "--out", out)
        assert shown.status == 0 and "60.0 °C" in shown.out and "-1.00 kW, 50%" in shown.out

        live.start()
        soon(lambda: live.status)
        live.run_hour()
        soon(lambda: server.state("sensor.flexops_home_battery_command") == "discharge")
        assert float(server.state("sensor.flexops_home_battery_plan")) == -1
        assert house.is_under_own_control() and server.state("timer.battery_lease") == "idle"

        write_site(folder, link, now, write=True, **times)
        soon(house.is_on_plan)
        assert server.state("input_boolean.charger") == server.state("input_boolean.heater") == "off"
        written = server.entity("input_number.battery_watts")["last_updated"]
        time.sleep(1.5 * times["expiry_seconds"])
        assert house.is_on_plan() and server.entity("input_number.battery_watts")["last_updated"] == written

        live.run_hour()
        live.activate(quarter_of(now), 3)
        soon(house.delivers, 30)

        live.kill()
        soon(house.is_under_own_control, times["expiry_seconds"] + 1)
        live.start()
        soon(house.delivers)

        # The battery is cut off while forced, and its lease ends while nobody can tell it.
        server.call("turn_off", "input_boolean.battery_online")
        soon(lambda: live.device("home", "battery").problem == "select.battery_mode is unavailable.")
        live.kill()
        soon(lambda: server.state("timer.battery_lease") == "idle")
        server.call("turn_on", "input_boolean.battery_online")
        soon(house.is_under_own_control, times["expiry_seconds"] + 1)
        live.start()
        soon(house.delivers)

        server.stop()
        soon(lambda: live.device("home", None).condition == "stale")
        live.kill()
        server.start()
        soon(house.is_under_own_control, 3)
        live.start()
        soon(house.delivers)
        server.kill()
        soon(lambda: live.status.problems)
        server.start()
        soon(lambda: house.delivers() and server.state("sensor.flexops_home_battery_plan"))

        server.call("turn_on", "input_boolean.car_charge_now")
        soon(lambda: float(server.state("sensor.charger_power")) == pytest.approx(3.68))
        server.call("turn_on", "input_boolean.battery_override")
        soon(lambda: server.state("select.battery_mode") == "Self use", 4)

    stored = [file.read_bytes() for file in (live.log, *out.rglob("*")) if file.is_file()]
    assert not any(server.token.encode() in content for content in stored)


def test_a_home_joins_over_mqtt_by_the_blueprint(tmp_path, started, monkeypatch):
    broker, expiry = started(Broker(tmp_path)), 15
    (tmp_path / "home").mkdir()
    server = started(Server(tmp_path / "home", automations(by_mqtt=True), broker.port))
    # A command names the time at which it expires, so here the clocks must agree.
    house, now = Home(server), datetime.now(UTC)
    link = {"type": "mqtt", "host": "127.0.0.1", "port": broker.port}
    folder = write_site(tmp_path / "site", link, now, write=True, expiry_seconds=expiry, stale_seconds=25)

    with live_site(folder, tmp_path / "out", now, monkeypatch) as live:
        live.start()
        soon(live.is_reading, 60)
        assert live.device("home", "battery").values == {"power_kw": -1, "soc": 0.5, "override": 0}
        assert live.device("home", "tank").values["temperature_c"] == pytest.approx(60)
        live.run_hour()
        soon(lambda: server.state("input_boolean.charger") == server.state("input_boolean.heater") == "off")

        live.activate(quarter_of(datetime.now(UTC)), 3)
        soon(house.delivers, 30)
        time.sleep(70)
        assert house.delivers() and all(one.condition == "steered" for one in live.status.devices[1:])

        broker.kill()
        soon(house.is_under_own_control, expiry + 1)
        broker.start()
        soon(house.delivers, 90)

        server.call("turn_on", "input_boolean.car_charge_now")
        soon(lambda: float(server.state("sensor.charger_power")) == pytest.approx(3.68))
        server.call("turn_on", "input_boolean.battery_override")
        soon(lambda: server.state("select.battery_mode") == "Self use", 12)
