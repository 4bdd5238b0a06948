"""What can be known of docker/ with no Docker engine. `make stack-test` runs its commands."""

import asyncio
import configparser
import re
import subprocess
import tomllib
from pathlib import Path

import pytest
import uvicorn
import yaml
from cryptography.fernet import Fernet

from flexops.airflow.settings import MOST_SOLVER_SLOTS
from flexops.core.errors import InputError
from flexops.deploy import stack
from flexops.deploy.components import COMPONENTS
from flexops.deploy.home import Home

ROOT = Path(__file__).parents[1]
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text()
COMPOSE = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())
SERVICES = COMPOSE["services"]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def new_secrets(file):
    return subprocess.run([ROOT / "docker/new-secrets", file], capture_output=True, text=True)


def read_secrets(file):
    return dict(line.split("=", 1) for line in file.read_text().split())


def test_the_image_has_cbc_and_the_constrained_celery_extra_and_is_not_root():
    last_stage = DOCKERFILE.rpartition("\nFROM ")[2]
    assert "coinor-cbc" in last_stage
    assert re.findall(r"(?m)^USER (\S+)", last_stage) == re.findall(r"--uid ([1-9]\d*)", last_stage) != []
    assert f'ENTRYPOINT ["python", "-m", "{stack.__name__}"]' in last_stage
    [extras] = re.findall(r"pip install .*--constraint /source/constraints.txt \"/source\[(.*)]", DOCKERFILE)
    assert {"celery"} <= set(extras.split(",")) <= set(PROJECT["project"]["optional-dependencies"])


def test_the_build_sees_what_the_wheel_needs_and_nothing_else():
    lines = (ROOT / "docker/Dockerfile.dockerignore").read_text().splitlines()
    rules = [line for line in lines if not line.startswith("#")]
    wheel = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]
    needed = {*wheel["packages"], *wheel["force-include"], "pyproject.toml", "README.md", "constraints.txt"}
    assert rules[0] == "*"
    assert {rule[1:] for rule in rules if rule.startswith("!")} == needed


def test_each_component_has_a_health_check_and_starts_after_init():
    for name in (*COMPONENTS, "sandbox"):
        assert SERVICES[name]["command"][0] == name
        assert SERVICES[name]["healthcheck"]["test"]
        assert SERVICES[name]["depends_on"] == {"init": {"condition": "service_completed_successfully"}}
    for name in ("postgres", "redis"):
        assert SERVICES[name]["healthcheck"]["test"]
        assert SERVICES["init"]["depends_on"][name] == {"condition": "service_healthy"}


def test_the_components_share_sites_store_and_logs_in_folders_that_their_user_owns():
    [owned] = re.findall(r"install --directory --owner flexops (.*)", DOCKERFILE)
    for name in COMPONENTS:
        sites, *named = SERVICES[name]["volumes"]
        mounts, environment = dict(volume.split(":") for volume in named), SERVICES[name]["environment"]
        assert set(mounts) <= set(COMPOSE["volumes"]) and set(mounts.values()) <= set(owned.split())
        assert environment["FLEXOPS_SITES"] == sites["target"]
        assert environment["AIRFLOW__LOGGING__BASE_LOG_FOLDER"] == mounts["logs"]
        assert all(f"{mounts['store']}/" in environment[key] for key in ("FLEXOPS_OUT", "FLEXOPS_STATE"))


def test_the_manual_names_every_variable_that_sites_env_cannot_set():
    page = (ROOT / "docs/how-to/deploy.md").read_text("utf-8")
    [listed] = re.findall(r"\| Fixed by \|.*?\n\n", page, re.DOTALL)
    own = (name for service in SERVICES.values() if "build" in service for name in service["environment"])
    assert set(re.findall(r"`([A-Z_]+)`", listed)) == {*own, *Home(ROOT).paths}


def test_only_the_ui_and_the_inbox_are_published_and_on_loopback():
    published = {name: service["ports"] for name, service in SERVICES.items() if "ports" in service}
    assert published == {"api-server": ["127.0.0.1:8080:8080"], "inbox": ["127.0.0.1:8082:8082"]}


def test_the_ui_learns_of_tls_from_a_proxy_that_reaches_it_through_dockers_gateway(monkeypatch):
    """Airflow hands the flag to uvicorn, and marks its cookies Secure if the scheme is then https."""
    schemes = []

    async def app(scope, receive, send):
        schemes.append(scope["scheme"])

    service = SERVICES["api-server"]
    monkeypatch.setenv("FORWARDED_ALLOW_IPS", service["environment"].get("FORWARDED_ALLOW_IPS", "127.0.0.1"))
    server = uvicorn.Config(app, proxy_headers="--proxy-headers" in service["command"], log_config=None)
    server.load()
    request = {"type": "http", "scheme": "http", "client": ("172.18.0.1", 40000)}
    asyncio.run(server.loaded_app(request | {"headers": [(b"x-forwarded-proto", b"https")]}, None, None))
    assert schemes == ["https"]


def test_no_secret_has_a_default_and_the_script_makes_each_of_them(tmp_path):
    new_secrets(tmp_path / "env")
    required = set()
    for service in SERVICES.values():
        for key, value in service["environment"].items():
            if re.search("PASSWORD|SECRET|KEY|TOKEN|AUTH|CONN|BROKER", key):
                [variable] = re.findall(r"(?:^|:)\$\{(\w+):\?[^}]*}(?:$|@)", value)
                required.add(variable)
    assert required == set(read_secrets(tmp_path / "env"))


def test_new_secrets_are_private_never_repeat_and_never_replace_the_old(tmp_path):
    said = new_secrets(tmp_path / "a").stdout + new_secrets(tmp_path / "b").stdout
    first, second = read_secrets(tmp_path / "a"), read_secrets(tmp_path / "b")
    values = {*first.values(), *second.values()}
    assert len(values) == 2 * len(first) and all(len(one) >= 24 and one not in said for one in values)
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600
    key = Fernet(first["FERNET_KEY"])
    assert key.decrypt(key.encrypt(b"token")) == b"token"
    assert new_secrets(tmp_path / "a").returncode == 2
    assert read_secrets(tmp_path / "a") == first


@pytest.mark.parametrize(
    ("service", "missing"),
    [("init", "AIRFLOW__API_AUTH__JWT_SECRET"), ("api-server", "FLEXOPS_ADMIN_PASSWORD")],
)
def test_a_service_refuses_to_start_with_an_empty_secret(service, missing, tmp_path, monkeypatch):
    monkeypatch.setenv("AIRFLOW_HOME", str(tmp_path))
    monkeypatch.setenv(missing, "")
    with pytest.raises(InputError, match=f"{missing} is not set"):
        stack.run(service)


def test_one_worker_can_start_all_that_is_queued_so_no_waiting_task_is_taken_for_lost():
    settings = configparser.ConfigParser()
    settings.read(ROOT / "airflow.cfg")
    parallelism = settings.getint("core", "parallelism")
    assert settings.getint("celery", "worker_concurrency") >= parallelism > MOST_SOLVER_SLOTS
