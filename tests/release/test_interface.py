"""What a release offered is still there. A later one may add to it, but may require nothing new."""

import os
import re
import subprocess
import sys
from importlib.metadata import entry_points

import pytest

from tests.release import interface

UFTP_SITE = """
name: seller
timezone: Europe/Amsterdam
tariff: {buy: 0.2}
members: [{id: m1, contracted_kw: 7}]
market:
  type: uftp
  url: http://127.0.0.1:9/never-asked
  dso_domain: dso.example
  dso_public_key: AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=
  domain: seller.example
  congestion_point: ean.123456789012
"""


def broken(released, present):
    """What is gone, has another default, or is newly required in something that was released."""
    changed = {
        name: f"{was}, now {present.get(name, 'gone')}"
        for name, was in released.items()
        if name not in present or was not in ("required", present[name])
    }
    parents = {_parent(name) for name in released} | released.keys()
    demanded = (name for name, now in present.items() if now == "required" and name not in released)
    return changed | {name: "new, and required" for name in demanded if _parent(name) in parents}


def _parent(name):
    return re.sub(r"( argument \d+| (query|header) \S+|[ .]?[^ .]+)$", "", name)


@pytest.fixture(scope="module")
def routes():
    with interface.served("sandbox") as ask:
        return interface.routes(ask("GET", "/openapi.json").json())


def test_commands_keep_their_arguments_flags_and_defaults(release):
    assert broken(release.json("interface")["commands"], interface.commands()) == {}


def test_site_fields_keep_their_places_choices_and_defaults(release):
    assert broken(release.json("interface")["site_fields"], interface.site_fields()) == {}


@pytest.mark.slow
def test_routes_keep_their_parameters_and_bodies(release, routes):
    assert broken(release.json("interface")["routes"], routes) == {}


@pytest.mark.slow
def test_the_references_flags_routes_and_site_fields_remain(reference, routes, flexops):
    listed = reference.json("interface")
    for command, flags in listed["flags"].items():
        assert {f"{command} {flag}" for flag in flags if flag != "--help"} <= interface.commands().keys()
        assert flexops(command, "--help").status == 0
    offered = {tuple(route.split()[:2]) for route in routes}
    assert {(verb.upper(), path) for path, verbs in listed["routes"].items() for verb in verbs} <= offered
    assert set(listed["site_fields"]) <= {place.rpartition(".")[2] for place in interface.site_fields()}


@pytest.mark.slow
def test_the_inbox_listens_where_the_dso_posts(flexops, tmp_path):
    pytest.importorskip("shapeshifter_uftp", reason="needs the uftp extra")
    (tmp_path / "site.yaml").write_text(UFTP_SITE)
    key = flexops("uftp-key").out.strip()
    with interface.served("inbox", tmp_path, "--out", tmp_path / "out", FLEXOPS_UFTP_KEY=key) as ask:
        assert ask("POST", "/shapeshifter/api/v3/message", data="no XML").status_code == 400
        assert ask("POST", "/shapeshifter/api/v3/other", data="no XML").status_code == 404


def test_the_installed_script_is_the_command_line(capsys):
    (script,) = entry_points(group="console_scripts", name="flexops")
    assert script.value == "flexops.cli:main"
    with pytest.raises(SystemExit, match="0"):
        script.load()(["--help"])
    assert "backtest" in capsys.readouterr().out


def run_module(*arguments, **variables):
    command = [sys.executable, "-m", *arguments]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, timeout=120)


@pytest.mark.slow
def test_the_images_entry_point_runs_a_command_in_the_stacks_airflow(tmp_path):
    show = ("printenv", "AIRFLOW__CORE__DAGS_FOLDER")
    done = run_module("flexops.deploy.stack", *show, AIRFLOW_HOME=str(tmp_path))
    assert done.returncode == 0, done.stderr
    assert done.stdout.endswith("dags\n")
    refused = run_module("flexops.deploy.stack", "init", AIRFLOW_HOME="")
    assert (refused.returncode, refused.stderr.split(".")[0]) == (2, "AIRFLOW_HOME is not set")


@pytest.mark.slow
def test_the_dictionary_prints_every_released_table(release):
    done = run_module("flexops.store.dictionary")
    assert done.returncode == 0, done.stderr
    tables = {column.partition(".")[0] for column in release.json("interface")["columns"]}
    assert tables <= set(re.findall(r"(?m)^#+ `?(\w+)", done.stdout))
