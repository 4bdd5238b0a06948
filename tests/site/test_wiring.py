import pytest
import yaml

from flexops.core.errors import InputError
from flexops.site.file import parse_site
from tests.sites import battery, fields, home, pv, tank

HOME_ASSISTANT, MQTT = (
    {"type": "home_assistant", "url": "http://127.0.0.1:1"},
    {"type": "mqtt", "host": "::1"},
)
STEERED = {"power": "sensor.p", "soc": "sensor.soc", "setpoint": "number.p", "lease": "timer.t"}


def site(link, *assets, id="home", **control):
    meter = {"topic": f"homes/{id}/meter"} if link is MQTT else {"power": "sensor.grid"}
    member = home(*assets, id=id, device=meter)
    return parse_site(yaml.safe_dump(fields(member, control={"link": link} | control)))


@pytest.mark.parametrize(
    ("link", "asset", "cause"),
    [
        (HOME_ASSISTANT, battery(), "home/battery: device.power is missing"),
        (HOME_ASSISTANT, battery(device=STEERED | {"lease": None}), "a command would never expire"),
        (HOME_ASSISTANT, battery(device=STEERED | {"soc": None}), "device.soc is missing"),
        (
            HOME_ASSISTANT,
            battery(device=STEERED | {"setpoint": "sensor.p"}),
            "must be number or input_number",
        ),
        (HOME_ASSISTANT, battery(device=STEERED | {"power": "sensor.a/../b"}), "no entity id"),
        (HOME_ASSISTANT, battery(device=STEERED | {"plugged": "sensor.x"}), "does not fit the type battery"),
        (HOME_ASSISTANT, tank(device={"power": "sensor.p", "switch": "switch.s"}), "Add on_off: true"),
        (MQTT, battery(), "device.topic is missing"),
        (MQTT, battery(device={"topic": "homes/#"}), "a topic has no"),
        (MQTT, battery(device={"topic": "homes/home/meter"}), "as it is for home's meter"),
        (MQTT, battery(device={"topic": "t", "soc": "sensor.soc"}), "for a link of type home_assistant"),
    ],
)
def test_a_device_that_cannot_be_run_safely_is_refused_at_its_line(link, asset, cause):
    with pytest.raises(InputError, match=rf"site.yaml line \d+: .*{cause}"):
        site(link, asset)


def test_an_id_cannot_put_a_home_under_anothers_topic():
    with pytest.raises(InputError, match="under another home's topic"):
        site(MQTT, id="h1/battery")


def test_a_command_must_outlive_a_few_cycles():
    with pytest.raises(InputError, match="expiry_seconds is 20, but it must be at least three cycles"):
        site(MQTT, expiry_seconds=20)


def test_pv_that_takes_no_command_is_not_planned_to_be_capped():
    (roof,) = site(HOME_ASSISTANT, pv("roof", device={"power": "sensor.pv"})).members[0].assets
    assert not roof.can_be_capped


def test_a_broker_on_another_machine_needs_tls_unless_told_otherwise():
    links = ({}, {"host": "broker.example"}, {"host": "broker.example", "tls": False})
    meter = home(device={"topic": "t"})
    sites = (parse_site(yaml.safe_dump(fields(meter, control={"link": MQTT | link}))) for link in links)
    assert [one.control.link.uses_tls for one in sites] == [False, True, False]
