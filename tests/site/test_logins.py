import pytest

from flexops.airflow.sites import discover
from tests.plant.bench import linked
from tests.sites import battery, fields, home, write_site

NAMED = {"token_env": "FLEXOPS_BSP_TOKEN"}


def running(root, *sites):
    for name, site in zip("ab", sites, strict=True):
        write_site(root / name, site | {"name": name})
    found, broken = discover(root)
    return "".join(site.name for site in found), [one.error for one in broken]


@pytest.mark.parametrize(
    ("a", "b", "names"),
    [
        ({}, {}, ""),
        (NAMED, {}, "a"),
        (NAMED, NAMED, "ab"),
        ({}, {"token_env": "OTHER"}, "ab"),
        ({}, {"connection": "other"}, "ab"),
        ({}, {"url": "https://one.example/other"}, "ab"),
    ],
)
def test_a_default_variable_serves_one_server(tmp_path, a, b, names):
    markets = {"url": "https://one.example"} | a, {"url": "https://two.example"} | b
    found, errors = running(tmp_path, *(fields(home(), market=market) for market in markets))
    assert found == names and all("market.token_env is left out" in error for error in errors)


@pytest.mark.parametrize(("password", "names"), [("s3cret", ""), ("", "ab")])
def test_two_brokers_share_no_default_password(tmp_path, monkeypatch, password, names):
    monkeypatch.setenv("FLEXOPS_MQTT_PASSWORD", password)
    links = ({"type": "mqtt", "host": host} for host in ("one.example", "two.example"))
    assert running(tmp_path, *(linked(home(battery()), control={"link": link}) for link in links))[0] == names
