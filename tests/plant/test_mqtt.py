"""The link against Mosquitto, with TLS and passwords."""

import subprocess
from contextlib import closing
from datetime import UTC, datetime

import pytest

from benchmarks.control.homes import Homes
from flexops.core.errors import FlexopsError
from flexops.plant.links import open_link
from flexops.site.schema import Site
from tests.plant.bench import linked
from tests.plant.live import soon
from tests.sites import battery, home

pytestmark = pytest.mark.slow


@pytest.fixture
def secured(tmp_path, start_broker, monkeypatch):
    key, certificate, passwords = (tmp_path / name for name in ("key.pem", "broker.pem", "passwords"))
    new = [
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
        "-nodes",
        "-keyout",
        key,
        "-out",
        certificate,
    ]
    names = ["-subj", "/CN=broker", "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(["openssl", "req", "-x509", *new, *names], check=True, capture_output=True)
    subprocess.run(["mosquitto_passwd", "-b", "-c", passwords, "flexops", "s3cret"], check=True)
    broker = start_broker(f"certfile {certificate}", f"keyfile {key}", f"password_file {passwords}")
    for name, value in {"CA_FILE": certificate, "USERNAME": "flexops", "PASSWORD": "s3cret"}.items():
        monkeypatch.setenv(f"FLEXOPS_MQTT_{name}", str(value))
    link = {"type": "mqtt", "host": "127.0.0.1", "port": broker.port, "tls": True}
    return Site.model_validate(linked(home(battery()), control={"link": link}))


def test_a_home_is_read_over_tls(secured):
    with closing(open_link(secured)) as link, Homes(secured).running(0.05):
        values = soon(lambda: link.read(datetime.now(UTC))["home", "battery"].values)
    assert values["soc"] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("PASSWORD", "wr0ng", "refuses the connection .not authorized.. Check FLEXOPS_MQTT_USERNAME"),
        ("CA_FILE", "", "is not trusted .self.signed certificate.. Check FLEXOPS_MQTT_CA_FILE"),
        ("CA_FILE", "absent.pem", "FLEXOPS_MQTT_CA_FILE names cannot be used: No such file"),
        ("USERNAME", "", "FLEXOPS_MQTT_USERNAME is not"),
    ],
)
def test_a_connection_that_fails_names_its_cause_and_no_password(secured, monkeypatch, name, value, cause):
    monkeypatch.setenv(f"FLEXOPS_MQTT_{name}", value)
    with pytest.raises(FlexopsError, match=cause) as raised, closing(open_link(secured)) as link:
        link.read(datetime.now(UTC))
    assert "s3cret" not in str(raised.value) and "wr0ng" not in str(raised.value)
