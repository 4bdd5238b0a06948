"""The blueprints and the link under a real Home Assistant, with devices that fail as real ones do."""

import json
import time
from datetime import UTC, datetime, timedelta

import pytest
from paho.mqtt import publish, subscribe

from benchmarks.control.broker import Broker
from flexops.core.errors import FlexopsError
from flexops.core.signals import Command
from flexops.plant import messages
from flexops.plant.link import Lease
from flexops.plant.links import open_link
from flexops.site.schema import Site
from tests.home_assistant.server import Server
from tests.plant.live import soon
from tests.sites import battery, fields, home

A, B = ("home", "a"), ("home", "b")


def automations():
    def blueprint(name, **inputs):
        return {"use_blueprint": {"path": f"flexops/flexops-{name}.yaml", "input": inputs}}

    def way_back(name, **more):
        action = {
            "service": "select.select_option",
            "data": {"entity_id": f"select.{name}", "option": "auto"},
        }
        inputs = {"lease": f"timer.{name}", "written": f"select.{name}", "own_control": [action]}
        return blueprint("lease", **inputs, override=f"input_boolean.{name}_override", **more)

    def joined(name, **more):
        inputs = {"power": "input_number.power", "lease": f"timer.{name}", "setpoint": f"number.{name}"}
        return blueprint("mqtt", topic=name, **inputs, **more)

    return [
        *(way_back(name, own_state="auto", steered=f"input_boolean.{name}_steered") for name in "ab"),
        way_back("plain"),
        joined("b", mode="select.b"),
        joined("unsigned"),
        joined("solar", setpoint_sign=-1),
    ]


class House(Server):
    def trouble(self, entity, **how):
        self._ask("post", "services/troubled/set", json={"entity_id": entity, **how}).raise_for_status()

    def force(self, name):
        self.call("start", f"timer.{name}", duration=60)
        self.call("select_option", f"select.{name}", option="discharge")

    def comes_to(self, entity, state):
        soon(lambda: self.state(entity) == state, 30)

    def stays(self, entity, state):
        time.sleep(2)
        assert self.state(entity) == state

    def tell(self, topic, mode, kw, seconds=60):
        message = {"mode": mode, "power_kw": kw} | messages.lease_fields(lease(seconds))
        publish.single(f"{topic}/command", json.dumps(message), hostname="127.0.0.1", port=self.broker_port)

    def report(self, topic):
        return json.loads(
            subscribe.simple(f"{topic}/state", hostname="127.0.0.1", port=self.broker_port).payload
        )


def lease(seconds=60):
    return Lease(now := datetime.now(UTC), now + timedelta(seconds=seconds))


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    broker = Broker(tmp_path_factory.mktemp("broker"))
    try:
        house = House(tmp_path_factory.mktemp("home"), automations(), broker.port, "troubled.yaml")
        house.broker_port = broker.port
        yield house
        house.kill()
    finally:
        broker.kill()


@pytest.fixture
def house(running):
    for name in ("a", "b", "plain"):
        running.trouble(f"select.{name}")
        running.call("turn_off", f"input_boolean.{name}_override")
        running.force(name)
        running.call("finish", f"timer.{name}")
        running.comes_to(f"select.{name}", "auto")
    for name in "ab":
        running.comes_to(f"input_boolean.{name}_steered", "off")
        running.trouble(f"number.{name}", unit="W")
    return running


@pytest.fixture
def link(house, monkeypatch):
    def device(name):
        read = {"power": "input_number.power", "soc": "input_number.soc"}
        return read | {"setpoint": f"number.{name}", "mode": f"select.{name}", "lease": f"timer.{name}"}

    monkeypatch.setenv("FLEXOPS_HOME_ASSISTANT_TOKEN", house.token)
    member = home(
        *(battery(id=name, device=device(name)) for name in "ab"), device={"power": "input_number.power"}
    )
    site = Site.model_validate(fields(member, control={"link": {"type": "home_assistant", "url": house.url}}))
    (link := open_link(site)).read(datetime.now(UTC))
    return link


def settled(link):
    soon(lambda: link.read(datetime.now(UTC)) and not link.busy, 30)
    return link.read(datetime.now(UTC))


@pytest.mark.parametrize(
    ("name", "writes"), [("a", ["refuse", "ignore", "crash"]), ("plain", ["refuse"] * 2)]
)
def test_the_way_back_is_tried_until_the_device_is_back(house, name, writes):
    house.force(name)
    house.trouble(f"select.{name}", writes=writes)
    house.call("finish", f"timer.{name}")
    house.comes_to(f"select.{name}", "auto")


@pytest.mark.parametrize("name", ["a", "plain"])
def test_a_drop_out_puts_a_device_back_only_if_it_was_left_steered(house, name):
    house.force(name)
    house.trouble(mode := f"select.{name}", available=False)
    house.call("finish", f"timer.{name}")
    house.trouble(mode)
    house.comes_to(mode, "auto")

    house.call("select_option", mode, option="charge")
    house.trouble(mode, available=False)
    house.trouble(mode)
    house.stays(mode, "charge")


def test_an_override_ends_the_lease_and_what_its_owner_then_sets_stays(house):
    house.force("a")
    house.trouble("select.a", writes=["refuse"])
    house.call("turn_on", "input_boolean.a_override")
    house.comes_to("timer.a", "idle")
    house.call("select_option", "select.a", option="hold")
    house.comes_to("input_boolean.a_steered", "off")
    assert house.state("select.a") == "hold"


def test_after_a_power_cut_only_what_was_left_steered_is_put_back(house):
    house.call("turn_on", "input_boolean.plain_override")
    house.force("a")
    house.stays("input_boolean.a_steered", "on")
    house.kill()
    house.start()
    house.comes_to("select.a", "auto")
    house.stays("select.b", "charge")
    assert house.state("select.plain") == "charge"


def test_over_mqtt_a_number_with_no_direction_is_never_given_the_wrong_one(house):
    soon(lambda: house.report("unsigned"))
    house.tell("unsigned", "charge", 1)
    house.comes_to("number.unsigned", "1000.0")
    house.tell("unsigned", "discharge", -2)
    house.tell("solar", "discharge", -2)
    house.tell("b", "discharge", -2)
    house.comes_to("number.unsigned", "0.0")
    house.comes_to("number.solar", "2000.0")
    house.comes_to("select.b", "discharge")
    assert [house.report(name)["setpoint_kw"] for name in ("unsigned", "solar", "b")] == [0, -2, -2]


def test_over_mqtt_a_device_that_refuses_to_turn_keeps_its_power(house):
    house.tell("b", "charge", 1)
    house.comes_to("select.b", "charge")
    house.trouble("select.b", writes=["refuse"])
    house.tell("b", "discharge", -5)
    house.stays("number.b", "1000.0")


def test_over_mqtt_a_write_that_outlasts_its_lease_is_undone(house):
    house.trouble("select.b", writes=[5])
    house.tell("b", "discharge", -2, seconds=4)
    house.comes_to("select.b", "discharge")
    house.comes_to("select.b", "auto")


def test_a_slow_device_holds_up_no_other_and_its_late_write_is_undone(house, link):
    house.trouble("select.a", writes=[6])
    link.write({A: Command("charge", 1), B: Command("discharge", -2)}, (), lease(4))
    house.comes_to("select.b", "discharge")
    assert house.state("select.a") == "auto"
    house.comes_to("select.a", "charge")
    house.comes_to("select.a", "auto")
    assert settled(link) and not link.refused


def test_a_refusal_is_given_in_the_devices_words(house, link):
    house.trouble("select.a", writes=["refuse"])
    link.write({A: Command("charge", 1)}, (), lease())
    assert settled(link) and link.refused == {
        A: "select.a answered select_option with 500: The inverter is busy."
    }


def test_a_number_in_watts_that_is_shown_in_kilowatts_gets_its_power(house, link):
    house.trouble("number.a", unit="kW")
    soon(lambda: settled(link) and link.notes)
    link.write({A: (command := Command("discharge", -3.27))}, (), lease())
    assert settled(link)[A].held == command
    house.trouble("number.a", unit="W")
    soon(lambda: float(house.state("number.a")) == pytest.approx(3270), 5)


def test_a_meter_that_stands_still_is_not_stale(link):
    later = datetime.now(UTC) + timedelta(hours=1)
    assert link.read(later)["home", None][:2] == (later, {"power_kw": 0})


def test_a_wrong_token_gets_no_address_banned(house, link, monkeypatch):
    monkeypatch.setenv("FLEXOPS_HOME_ASSISTANT_TOKEN", "wrong")
    for _ in range(10):
        with pytest.raises(FlexopsError, match="answered 401"):
            link.read(datetime.now(UTC))
    assert house.state("select.a") == "auto"
