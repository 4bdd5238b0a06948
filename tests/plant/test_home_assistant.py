"""The link against set replies. tests/home_assistant runs it against the real thing."""

import json
from datetime import UTC, datetime, timedelta

import pytest
import yaml
from pytest import approx

from flexops.core.errors import FlexopsError
from flexops.core.signals import OWN_CONTROL, Command
from flexops.plant.link import Lease
from flexops.plant.links import open_link
from flexops.site.file import load_site
from tests.sites import battery, fields, home

NOW = datetime.now(UTC)
LEASE, OWNER = Lease(NOW, NOW + timedelta(seconds=60)), ("home", "battery")
DEVICE = {"power": "sensor.battery", "soc": "sensor.soc", "setpoint": "number.power", "lease": "timer.lease"}
STATES = {
    "sensor.grid": ("1.5", {"unit_of_measurement": "kW"}),
    "sensor.battery": ("-800", {"unit_of_measurement": "W"}),
    "sensor.soc": ("55", {"unit_of_measurement": "%"}),
    "number.power": ("0", {"unit_of_measurement": "W", "min": -3000, "max": 2000, "step": 100}),
    "timer.lease": ("idle", {}),
}


@pytest.fixture
def serve(plant, tmp_path):
    def serve(changes=(), **device):
        states = [
            {
                "entity_id": entity,
                "state": state[0],
                "attributes": state[1],
                "last_updated": "2020-01-01T00:00Z",
            }
            for entity, state in (STATES | dict(changes)).items()
        ]
        plant.replies = [(200, json.dumps(states).encode())]
        member = home(battery(device=DEVICE | device), device={"power": "sensor.grid"})
        link = {"type": "home_assistant", "url": plant.url, "token_env": "PLANT_TOKEN"}
        (tmp_path / "site.yaml").write_text(yaml.safe_dump(fields(member, control={"link": link})))
        return open_link(load_site(tmp_path))

    return serve


def written(plant, link, command):
    link.read(NOW)
    plant.requests.clear()
    # Each write to a device is followed by a look at its lease.
    plant.replies = [(200, b'{"entity_id": "timer.lease", "state": "active"}')]
    link.write({OWNER: command}, (), LEASE)
    link.finish_writes()
    return [json.loads(body) for _, body in plant.requests if body]


def test_units_come_from_the_entity_and_none_ages_while_it_stands_still(serve):
    readings = serve().read(NOW)
    assert readings[OWNER][:2] == (NOW, approx({"power_kw": -0.8, "soc": 0.55}))
    assert readings["home", None].at == NOW


def test_a_value_is_leased_first_and_written_on_its_step_within_its_range_with_its_sign(plant, serve):
    lease = {"entity_id": "timer.lease", "duration": 60}
    assert written(plant, serve(), Command("charge", 1.29)) == [
        lease,
        {"entity_id": "number.power", "value": 1200},
    ]
    assert written(plant, serve(setpoint_sign=-1), Command("discharge", -4))[1]["value"] == 2000
    assert serve(setpoint_sign=-1).read(NOW)[OWNER].accepts == (-2, 3)
    assert written(plant, serve(), Command("hold", 0)) == [lease]
    assert written(plant, serve(), OWN_CONTROL) == [{"entity_id": "timer.lease"}]


def test_a_write_that_is_answered_but_changes_nothing_does_not_read_back(plant, serve):
    link = serve({"timer.lease": ("active", {})})
    written(plant, link, command := Command("charge", 1))
    serve({"timer.lease": ("active", {})})
    assert not link.read(NOW)[OWNER].held.shows(command)
    serve({"timer.lease": ("active", {}), "number.power": ("1000.0", STATES["number.power"][1])})
    assert link.read(NOW)[OWNER].held.shows(command)


def test_a_step_that_was_not_converted_is_ignored_and_named(plant, serve, flexops, tmp_path):
    shown_in_kw = {"number.power": ("0", {"unit_of_measurement": "kW", "min": -5, "max": 5, "step": 10})}
    link = serve(shown_in_kw)
    assert (
        "the step of number.power is ignored" in flexops("devices", tmp_path, "--out", tmp_path / "out").err
    )
    assert written(plant, link, command := Command("discharge", -3))[1]["value"] == -3
    serve(shown_in_kw | {"timer.lease": ("active", {})})
    assert not link.read(NOW)[OWNER].held.shows(command)


def test_a_write_that_has_yet_to_show_is_written_over(plant, serve):
    written(plant, link := serve(), Command("charge", 1))
    serve()
    assert written(plant, link, Command("hold", 0))[1:] == [{"entity_id": "number.power", "value": 0}]


def test_one_option_for_both_directions_gives_an_unsigned_number_none(serve):
    entities = {
        "number.power": ("0", {"unit_of_measurement": "W", "min": 0, "max": 2000}),
        "select.m": ("auto", {"options": ["auto", "hold", "manual"]}),
    }
    link = serve(entities, mode="select.m", modes={"charge": "manual", "discharge": "manual"})
    assert link.read(NOW)[OWNER].accepts == (0, 2)


@pytest.mark.parametrize(
    ("changes", "device", "cause"),
    [
        (
            {},
            {"soc": "sensor.sock", "lease": "timer.x"},
            "no sensor.sock. Did you mean sensor.soc? Home Assistant has no timer.x.",
        ),
        ({"number.power": ("unavailable", {})}, {}, "number.power is unavailable."),
        (
            {"sensor.battery": ("3", {"unit_of_measurement": "kWh"})},
            {},
            "sensor.battery is in kWh, but it must be in W",
        ),
        ({"sensor.soc": ("55", {})}, {}, "sensor.soc has no unit, but it must be in %."),
        (
            {"select.m": ("Auto", {"options": ["Auto"]})},
            {"mode": "select.m"},
            "no option auto for modes.own. Did you mean Auto?",
        ),
    ],
)
def test_the_devices_command_names_what_is_amiss(serve, flexops, tmp_path, changes, device, cause):
    serve(changes, **device)
    shown = flexops("devices", tmp_path, "--out", tmp_path / "out")
    assert shown.status == 1 and cause in shown.err
    assert not (tmp_path / "out").exists()


def test_a_wrong_token_is_named_and_not_shown(plant, serve, flexops, tmp_path):
    serve()
    plant.replies = [(401, b"s3cret")]
    shown = flexops("devices", tmp_path)
    assert shown.status == 1 and "answered 401" in shown.err and "s3cret" not in shown.err + shown.out


@pytest.mark.parametrize(
    ("status", "mend", "requests"), [(401, "administrator's token", 1), (403, "ip_bans.yaml", 3)]
)
def test_a_refused_token_is_sent_once_and_a_ban_is_named(plant, serve, status, mend, requests):
    link = serve()
    plant.replies = [(status, b"")]
    for _ in range(3):
        with pytest.raises(FlexopsError, match=mend):
            link.read(NOW)
    assert len(plant.requests) == requests


def test_a_refusal_is_quoted_without_the_token(plant, serve):
    (link := serve()).read(NOW)
    plant.replies = [(400, b'{"message": "No s3cret timer"}')]
    link.write({OWNER: Command("charge", 1)}, (), LEASE)
    assert link.refused == {OWNER: "timer.lease answered start with 400: No [token] timer."}
