import json
from datetime import UTC, datetime

import pytest

from flexops.plant import exchange
from flexops.plant.state import read_state
from flexops.site.schema import Site
from tests.sites import battery, car, fields, home, pv, tank

AT = datetime(2024, 5, 15, 12, tzinfo=UTC)
HEADER = "member,asset,time,soc,stored_kwh,temperature_c\n"
READING = {"member": "home", "asset": "battery", "time": "2024-05-15T12:00Z", "soc": 0.55}
BATTERY = {("home", "battery"): 5.5}


def stored_kwh(measured):
    return {owner: state["stored_kwh"] for owner, state in measured.states.items()}


def site(**state):
    member = home(battery(soc_min=0.2), car(), tank(), pv(0))
    return Site.model_validate(fields(member, timezone="Europe/Lisbon", control={"state": state}))


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "state").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_state(site(path="state"), tmp_path, AT)

    return read


def test_each_store_takes_its_latest_timely_reading_even_outside_its_range(read):
    rows = [
        "battery,12:15Z,0.1,,25",
        "battery,11:50Z,0.5,,",
        "battery,12:16Z,0.9,,",
        "car,11:30Z,,12,",
        "tank,13:00,,,61",
    ]
    state = read(HEADER + "".join(f"home,{row.replace(',', ',2024-05-15 ', 1)}\n" for row in rows))
    assert stored_kwh(state) == pytest.approx(
        {("home", "battery"): 1, ("home", "car"): 12, ("home", "tank"): 61}
    )
    assert state.problems == []


@pytest.mark.parametrize(
    "content",
    [
        json.dumps([READING]),
        json.dumps({"readings": [READING | {"soc": "0.55", "stored_kwh": None}]}),
        "Export\r\nMember;Asset;Time;SOC\r\nhome;battery;15.05.2024 13:00;0,55\r\n".encode("utf-16"),
        "time (UTC),member,asset,soc\n2024-05-15 12:00,home,battery,0.55\n",
    ],
)
def test_json_and_csv_are_read_as_people_save_them(read, content):
    state = read(content)
    assert (stored_kwh(state), state.problems) == (BATTERY, [])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("home,car,2024-05-15T12:00Z,55,,", "Did you mean 0.55?"),
        ("home,car,2024-05-15T12:00Z,,12000,", "from 0 to 40"),
        ("home,tank,2024-05-15T12:00Z,,,330", "from 0 to 100"),
        ("home,tank,2024-05-15T12:00Z,0.5,,", "Give stored_kwh or temperature_c"),
        ("home,car,2024-05-15T12:00Z,err,,", "'err' is not a number"),
        ("home,pv,2024-05-15T12:00Z,,1,", "no state to measure"),
        ("hom,car,2024-05-15T12:00Z,0.5,,", "Did you mean home?"),
        ("home,car,noon,0.5,,", "'noon' is not a date"),
        ("home,car,2024-10-27 01:30,0.5,,", "comes twice"),
        ("home,car,2024-05-15T11:29Z,0.5,,", "over 30 minutes old"),
        ("home,car,2024-05-15T13:00Z,0.5,,", "in the future"),
        ('home,"car,2024-05-15T12:00Z,0.5,,', "has 2 cells"),
    ],
)
def test_a_bad_row_is_named_and_spoils_only_itself(read, row, cause):
    state = read(f"{HEADER}{row}\nhome,battery,2024-05-15T12:00Z,0.55,,\n")
    (problem,) = state.problems
    assert problem.startswith("state line 2: ") and cause in problem
    assert stored_kwh(state) == BATTERY


@pytest.mark.parametrize(
    "content",
    [
        "",
        "[]",
        "[1]",
        '[{"member": "ho',
        "<html>",
        b"\xff\x00\x00\x81",
        "time,soc\n",
        json.dumps([READING | {"soc": True}]),
        json.dumps([READING, READING | {"soc": 0.9}]),
    ],
)
def test_an_unusable_document_is_one_problem(read, content):
    state = read(content)
    assert (stored_kwh(state), len(state.problems)) == ({}, 1)


def test_an_accent_matches_however_it_is_encoded(tmp_path):
    (tmp_path / "s").write_text(json.dumps([READING | {"member": "o\u0308"}]))
    accented = Site.model_validate(fields(home(battery(), id="\xf6"), control={"state": {"path": "s"}}))
    assert stored_kwh(read_state(accented, tmp_path, AT)) == {("\xf6", "battery"): 5.5}


def test_a_missing_file_is_a_problem(tmp_path):
    assert "gone.csv: No such file" in read_state(site(path="gone.csv"), tmp_path, AT).problems[0]


def test_an_endpoint_is_asked_again_with_its_token(plant, tmp_path):
    plant.replies = [(500, b""), (200, json.dumps([READING]).encode())]
    assert stored_kwh(read_state(site(url=plant.url, token_env="PLANT_TOKEN"), tmp_path, AT)) == BATTERY
    assert plant.requests[1][0]["Authorization"] == "Bearer s3cret"


@pytest.mark.parametrize(
    ("reply", "cause", "attempts"),
    [("drop", "broke off", 3), ((302, b""), "redirect", 1), ((200, b" " * 10_000_001), "more than 10 MB", 1)],
    ids=["drop", "redirect", "huge"],
)
def test_a_failing_endpoint_is_a_problem_after_few_attempts(plant, tmp_path, reply, cause, attempts):
    plant.replies = [reply]
    (problem,) = read_state(site(url=plant.url), tmp_path, AT).problems
    assert plant.url in problem and cause in problem
    assert len(plant.requests) == attempts


def test_a_silent_endpoint_is_given_up(plant, tmp_path, monkeypatch):
    monkeypatch.setattr(exchange, "TIMEOUT_SECONDS", 0.05)
    plant.replies = ["hang"]
    assert "did not answer" in read_state(site(url=plant.url), tmp_path, AT).problems[0]


@pytest.mark.parametrize(
    ("cell", "plugged"),
    [
        *((yes, 1) for yes in ("true", "TRUE", "1", "1.0", "Yes", "on")),
        *((no, 0) for no in ("False", "0", "no", "off")),
    ],
)
def test_a_car_can_say_whether_it_is_plugged_in_without_a_charge(read, cell, plugged):
    state = read(f"member,asset,time,plugged\nhome,car,2024-05-15T12:00Z,{cell}\n")
    assert (state.states, state.problems) == ({("home", "car"): {"plugged": plugged}}, [])


def test_a_chargers_reading_and_its_cars_need_not_be_of_one_time(read):
    charger = {"member": "home", "asset": "car", "time": "2024-05-15T12:00Z", "plugged": False}
    gauge = READING | {"asset": "car", "time": "2024-05-15T11:45Z", "soc": 0.5, "plugged": "unavailable"}
    assert read(json.dumps([charger, gauge])).states == {("home", "car"): {"stored_kwh": 20, "plugged": 0}}


@pytest.mark.parametrize("cell", ["0.5", "2", "maybe"])
def test_plugged_is_only_yes_or_no(read, cell):
    state = read(f"member,asset,time,plugged\nhome,car,2024-05-15T12:00Z,{cell}\n")
    assert state.states == {}
    assert state.problems[0].startswith(
        f"state line 2: home/car: plugged is '{cell}', but it must be true or false"
    )
