"""From the site file to the meter: the real command, Mosquitto, the sandbox, and simulated homes."""

import json
import signal
from datetime import UTC, datetime, timedelta
from unittest.mock import Mock

import pytest
import yaml

from benchmarks.control.homes import Homes
from flexops.store.parquet import Store
from tests.plant.live import live_site, soon
from tests.sites import DAY, at, battery, fields, reserve

pytestmark = [pytest.mark.slow, pytest.mark.lengthy]

EXPIRY = 3
TIMES = {"cycle_seconds": 0.5, "expiry_seconds": EXPIRY, "stale_seconds": 2, "response_seconds": 2}


def community(folder, port):
    """Three homes that use 1 kW each. From noon power is dear, so each battery covers its own home."""
    members = {
        "file": "members.csv",
        "defaults": {"contracted_kw": 20, "load_kw": 1, "device": {"topic": "homes/{id}/meter"}},
        "assets": {"battery": battery(capacity_kwh=40, device={"topic": "homes/{id}/battery"})},
    }
    tariff = {
        "buy": {"bands": [{"start": "11:00", "end": "15:00", "value": 0.4}], "otherwise": 0.1},
        "sell": 0,
    }
    control = {"link": {"type": "mqtt", "host": "127.0.0.1", "port": port}, "write": True, **TIMES}
    site = fields(tariff=tariff, reserve=reserve(baseline="gate", period_minutes=15), control=control) | {
        "members": members
    }
    folder.mkdir()
    (folder / "members.csv").write_text("id,battery\na,yes\nb,yes\nc,yes\n")
    (folder / "site.yaml").write_text(yaml.safe_dump(site))
    return folder


def test_homes_follow_the_plan_and_an_order_through_every_kind_of_death(
    tmp_path, start_broker, monkeypatch, flexops
):
    broker, out = start_broker(), tmp_path / "out"
    folder = community(tmp_path / "site", broker.port)
    with live_site(folder, out, at(12) - timedelta(seconds=40), monkeypatch) as live:
        homes = Homes(live.site)
        batteries = list(homes.devices.values())

        def all_are_steered():
            return all(one.command for one in batteries)

        def delivers():
            """The baseline is 0 kW, and the order 6 kW up. It may make up for lost time, too."""
            return -8 < homes.net_kw < -5.8

        def fall_back_in_time():
            assert max(one.expires for one in batteries) <= datetime.now(UTC) + timedelta(seconds=EXPIRY)
            soon(lambda: not any(one.command for one in batteries))

        with homes.running(0.1):
            live.start()
            soon(live.is_reading)
            assert not any(one.commands_heard for one in batteries)
            soon(lambda: live.status.at > at(12) + timedelta(seconds=0.4))
            run = live.run_hour()
            assert run.rows("energy_bids")["power_kw"].max() > 6
            soon(lambda: all_are_steered() and all(abs(one.power_kw + 1) < 0.15 for one in batteries))

            live.activate(at(12), 6)
            soon(delivers)
            soon(lambda: "because the BSP has sent an order" in live.log.read_text())
            second = flexops("control", folder, "--out", out)
            assert second.status == 1 and "already has a controller" in second.err

            stored = Store(out).read("device_readings", "test", DAY)
            live.kill()
            so_far = {one.member: one.read for one in live.status.tallies if one.asset is None}
            fall_back_in_time()
            live.start()
            soon(delivers)
            assert Store(out).read("device_readings", "test", DAY).equals(stored) and len(stored) == 6
            assert all(one.read >= so_far[one.member] > 0 for one in live.status.tallies if one.asset is None)

            broker.kill()
            fall_back_in_time()
            broker.start()
            soon(delivers)

            name, busiest = min(homes.devices.items(), key=lambda pair: pair[1].power_kw)
            busiest.is_dead = True
            soon(lambda: live.device(*name).condition == "stale" and not busiest.power_kw and delivers())
            shown = flexops("devices", folder, "--out", out)
            assert shown.status == 1 and f"{name[0]}/battery: Its last reading is over 2 s old" in shown.err
            busiest.is_dead = False
            soon(lambda: all_are_steered() and delivers())

            homes.hear = heard = Mock(wraps=homes.hear)

            def released():
                """By a command, and not by the end of a lease."""
                told = (call.args for call in list(heard.call_args_list))
                return {topic for topic, payload in told if json.loads(payload).get("mode") == "own"}

            live.process.send_signal(signal.SIGTERM)
            assert live.process.wait(120) == 0
            soon(lambda: len(released()) == len(batteries))
            soon(lambda: not any(one.command for one in batteries))
