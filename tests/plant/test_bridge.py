"""`control.state` and `control.webhook`: from hour to hour, and as the controller's link."""

import json
from datetime import timedelta

import pytest
import yaml

from flexops.core.errors import FlexopsError
from flexops.core.signals import Command
from flexops.pipeline.controller.cycle import Controller
from flexops.pipeline.hourly import steps
from flexops.pipeline.run import LiveRuns
from flexops.plant.link import Claim, Writer
from flexops.plant.links import open_link
from flexops.site.file import load_site
from tests.plant.bench import DEAR_AT_NOON
from tests.sites import at, battery, fields, home, tank


@pytest.fixture
def runs(tmp_path, plant, time_machine):
    time_machine.move_to(at(12), tick=False)
    plant.replies = [(204, b"")]

    def runs(state, *assets, **control):
        control |= {"state": {"path": "state.csv"}, "webhook": {"url": plant.url}}
        site = fields(home(*assets, load_kw=1), tariff=DEAR_AT_NOON, control=control)
        (tmp_path / "site.yaml").write_text(yaml.safe_dump(site))
        (tmp_path / "state.csv").write_text(f"member,asset,time,power_kw,soc\n{state}")
        return LiveRuns(load_site(tmp_path), tmp_path / "out")

    return runs


def published(own):
    run = own.hourly(at(12))
    steps.observe(run), steps.reschedule(run)
    return steps.publish(run)


def test_nothing_is_posted_with_no_usable_reading_at_all(runs, plant):
    assert published(runs("home,battery,2024-05-15T09:00Z,,0.5", battery(), tank())).is_blind
    assert not plant.requests


def test_an_asset_whose_reading_is_stale_gets_no_set_point_but_one_that_is_never_measured_does(runs, plant):
    state = "home,battery,2024-05-15T12:00Z,,0.5\nhome,old,2024-05-15T09:00Z,,0.5"
    published(runs(state, battery(), battery(id="old"), tank()))
    assert {row["asset"] for row in json.loads(plant.requests[0][1])["setpoints"]} == {"battery", "tank"}


def test_nothing_is_posted_where_the_site_may_not_write(runs, plant):
    assert not published(runs("home,battery,2024-05-15T12:00Z,,0.5", battery(), write=False)).posted
    assert not plant.requests


def test_as_a_link_they_carry_readings_and_commands(runs, plant):
    state = "home,,2024-05-15T12:00Z,2,\nhome,battery,2024-05-15T12:00Z,0,0.9"
    own = runs(state, battery(capacity_kwh=50), link={"type": "http"}, write=True)
    (own.out / "_control/site=test").mkdir(parents=True)
    controller = Controller(own, open_link(own.site), "one", lambda: None)
    controller.cycle(at(12))
    assert not published(own).posted
    controller.plans.refresh(at(12))
    status = controller.cycle(at(12) + timedelta(seconds=10))
    assert "names no controller" in status.notes[0]
    claim, told = (json.loads(body) for _, body in plant.requests)
    assert (claim["commands"], claim["seconds"]) == ([], 60)
    assert told == {
        "site": "test",
        "controller": claim["controller"],
        "time": "2024-05-15T12:00:10Z",
        "valid_until": "2024-05-15T12:01:10Z",
        "seconds": 60,
        "commands": [{"member": "home", "asset": "battery", "mode": "discharge", "power_kw": -2.0}],
        "renewed": [],
    }


def test_a_command_whose_reply_is_lost_is_not_prolonged_as_the_one_before(runs, plant):
    site, owner = runs("", battery(), link={"type": "http"}, write=True).site, ("home", "battery")
    (link := open_link(site)).claim(Claim("one", at(12), 60))
    writer, charge = Writer(link, site.control), Command("charge", 1)
    writer.send(at(12), {owner: charge}, {})
    plant.replies = ["drop", (204, b"")]
    with pytest.raises(FlexopsError):
        writer.send(at(12) + timedelta(seconds=10), {owner: Command("discharge", -1)}, {})
    writer.send(at(12) + timedelta(seconds=20), {owner: charge}, {})
    assert [one["mode"] for one in json.loads(plant.requests[-1][1])["commands"]] == ["charge"]
