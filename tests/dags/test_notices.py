"""Airflow's own SMTP notifier, with the settings that the manual gives, against a mail server on loopback."""

import email
import email.policy
import json
import re
import socket
import subprocess
from pathlib import Path

import pytest
from aiosmtpd.controller import Controller

from flexops.deploy.home import AIRFLOW, Home
from tests.dags.test_dag import in_airflow
from tests.sites import battery, fields, home, write_site

pytestmark = [pytest.mark.slow, pytest.mark.lengthy]

NAME = "<b>{{ 6 * 7 }}"
SCRIPT = """
import asyncio, logging, os
from datetime import date
from unittest.mock import patch
from flexops.airflow import deadline, notices
from flexops.core.basis import Basis
from flexops.core.flag import Flag
from flexops.pipeline.settlement.closing import Closed
from flexops.pipeline.settlement.bills import Settled

logged = []
notices.log.addFilter(lambda record: logged.append([record.levelname, record.getMessage()]) or True)

def run(job, **conf):
    [dag] = [dag for name, dag in bag.dags.items() if name.startswith(job)]
    dag.deadline = None
    return dag.test(run_conf=conf).state

def settle(delivered_kwh, **conf):
    day = Settled(0, 0, 0, 0, 5, delivered_kwh, *[0] * 7, Basis.LIVE, [])
    with (
        patch("flexops.ledger.standing.StandingRuns.was_run", True),
        patch("flexops.pipeline.settlement.closing.close_day", return_value=Closed({}, [])),
        patch("flexops.pipeline.settlement.bills.settle", return_value=day),
    ):
        return run("settlement", day="2024-05-15", **conf)

alert = next(dag for dag in bag.dags.values() if dag.deadline).deadline[0].callback
late = {"dag_id": "day_ahead.x", "dag_run_id": "late", "run_type": "scheduled", "conf": {}}
late |= {"logical_date": None, "run_after": "2024-05-14T23:30:00Z"}
asyncio.run(deadline.warn_of_gate(**alert.kwargs, context={"dag_run": late}))

states = {"broken": run("site_error"), "short": settle(3), "in_full": settle(5)}
states["rehearsed"] = settle(1, rehearse=True)
states["failed"] = run("settlement", day="2200-01-01")
short = [Flag("shortfall", "7 kWh are short.")]
with patch("flexops.pipeline.hourly.core.shortfall_flags", return_value=short):
    states["hourly"] = run("real_time")
os.environ["AIRFLOW__FLEXOPS__NOTIFIER"] = "no.such.Notifier"
states["unheard"] = settle(4)
result = {"states": states, "logged": logged}"""


class Mailbox(list):
    async def handle_DATA(self, server, session, envelope):
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self.append((mail["Subject"], mail.get_body().get_content()))
        return "250 OK"


@pytest.fixture(scope="module")
def mails():
    return Mailbox()


@pytest.fixture(scope="module", autouse=True)
def ran(tmp_path_factory, mails):
    airflow = Home(tmp_path_factory.mktemp("notices"))
    sites, site = airflow.folder / "sites", fields(home(battery(), load_kw=1), timezone="Europe/Berlin")
    write_site(sites / "good", site | {"name": NAME})
    (write_site(sites / "bad", site) / "site.yaml").write_text("name: bad")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    manual = (Path(__file__).parents[2] / "docs/how-to/airflow.md").read_text()
    settings = dict(re.findall(r"export (AIRFLOW__FLEXOPS__\w+)='([^']*)'", manual))
    plain = {"disable_tls": True, "disable_ssl": True}
    connection = json.dumps({"conn_type": "smtp", "host": "127.0.0.1", "port": port, "extra": plain})
    airflow.configure(sites, airflow.folder / "out", settings | {"AIRFLOW_CONN_SMTP_DEFAULT": connection})
    subprocess.run([*AIRFLOW, "db", "migrate"], env=airflow.environment({}), check=True, capture_output=True)
    server = Controller(mails, hostname="127.0.0.1", port=port, server_hostname="localhost")
    server.start()
    try:
        return in_airflow(airflow, SCRIPT)
    finally:
        server.stop()


@pytest.mark.parametrize(
    ("subject", "words"),
    [
        (f"GATE AT RISK: {NAME}, 2024-05-16", "its gate is at 11:00 Europe/Berlin. Look at its tasks"),
        (f"SHORTFALL: {NAME}, 2024-05-15", "2.00 of the 5.00 kWh activated were not delivered. See"),
        (f"SHORTFALL: {NAME}, ", "7 kWh are short. Check"),
        (f"RUN FAILED: {NAME}, ", "start of settlement failed: day is 2200-01-01, which is not over yet"),
        ("RUN FAILED: bad, ", "until the site file is mended"),
    ],
)
def test_a_mail_names_the_site_the_day_the_trouble_and_the_run(mails, subject, words):
    [(given, body)] = [mail for mail in mails if words in mail[1]]
    assert given.startswith(subject)
    assert "/runs/" in body
    assert "<b>" not in body


def test_a_rehearsal_and_a_day_delivered_in_full_notify_nobody(ran, mails):
    assert (ran["states"]["in_full"], ran["states"]["rehearsed"], len(mails)) == ("success", "success", 5)


def test_a_broken_notifier_fails_no_run_and_the_log_has_the_notice(ran):
    notice, fault = ran["logged"][-2:]
    assert ran["states"]["unheard"] == "success"
    assert (notice[0], "1.00 of the 5.00 kWh" in notice[1]) == ("CRITICAL", True)
    assert fault[1].startswith("The notifier no.such.Notifier sent nothing: ModuleNotFoundError.")


def test_a_shortfall_fails_no_run_and_the_report_task_hides_no_failure(ran):
    assert [ran["states"][run] for run in ("short", "hourly", "failed")] == ["success", "success", "failed"]
