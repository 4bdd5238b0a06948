"""What Compose itself makes of our file and of the manual's `sites.env`. It needs no Docker engine."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

pytestmark = pytest.mark.stack

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/how-to/deploy.md").read_text("utf-8")


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    shutil.copy(ROOT / "docker/compose.yaml", docker := tmp_path_factory.mktemp("docker"))
    subprocess.run([ROOT / "docker/new-secrets", docker / ".env"], check=True, capture_output=True)
    example = re.search(r"```sh\n(# docker/sites.env.*?)```", PAGE, re.DOTALL)[1]
    (docker / "sites.env").write_text(f"{example}UNQUOTED=pa$word9\nAIRFLOW__CORE__EXECUTOR=LocalExecutor\n")
    nowhere = {"HOME": str(docker), "DOCKER_HOST": f"unix://{docker}/none", "SITES_DIR": str(docker)}
    done = subprocess.run(
        ["docker-compose", "--profile", "inbox", "config", "--format", "json"],
        cwd=docker,
        env=nowhere | {"PATH": os.environ["PATH"]},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    # It prints a Compose file again, in which a dollar is doubled.
    every = json.loads(done.stdout.replace("$$", "$"))["services"]
    return {name: service for name, service in every.items() if "build" in service}


def test_every_part_of_flexops_knows_the_host_by_name(services):
    assert {"controllers", "worker", "inbox"} <= services.keys()
    for service in services.values():
        assert service["extra_hosts"] == ["host.docker.internal=host-gateway"]


def test_a_dollar_arrives_in_single_quotes_and_the_files_own_settings_win(services):
    for service in services.values():
        given = service["environment"]
        assert (given["FLEXOPS_MQTT_PASSWORD"], given["UNQUOTED"]) == ("pa$word9", "pa")
        assert (given["AIRFLOW__CORE__PARALLELISM"], given["AIRFLOW__CORE__EXECUTOR"]) == (
            "12",
            "CeleryExecutor",
        )
