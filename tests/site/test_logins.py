import pytest

from flexops.airflow.sites import discover
from tests.plant.bench import linked
from tests.sites import DAY, battery, fields, home, write_site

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


@pytest.mark.parametrize(
    "command", [("check", "--day", DAY), ("control",), ("devices",)], ids=lambda one: one[0]
)
def test_a_command_for_one_site_warns_that_airflow_would_refuse_it(tmp_path, monkeypatch, flexops, command):
    running(tmp_path, *(fields(home(), market={"url": f"https://{host}.example"}) for host in ("one", "two")))
    monkeypatch.chdir(tmp_path / "a")
    refusal = flexops(command[0], ".", *command[1:]).err
    assert "market.token_env is left out" in refusal and "two.example" in refusal


def test_check_passes_beside_broken_sites_a_copy_and_folders_that_are_no_sites(tmp_path, flexops):
    other = fields(home(), market={"url": "https://two.example"})
    write_site(tmp_path / "a", other | {"name": "a", "market": {"url": "https://one.example"}})
    write_site(tmp_path / "copy", other | {"name": "a"})
    broken = write_site(tmp_path / "broken", other) / "site.yaml"
    broken.write_text(f"{broken.read_text()}\nno_such_field: 1")
    (tmp_path / "odd" / "site.yaml").mkdir(parents=True)
    (write_site(tmp_path / "binary", other) / "site.yaml").write_bytes(b"market\0\xff\0\0\1")
    assert "a can be planned" in flexops("check", tmp_path / "a", "--day", DAY).out
