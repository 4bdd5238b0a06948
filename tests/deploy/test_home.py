import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from flexops.cli.up import up
from flexops.core.errors import FlexopsError, InputError
from flexops.deploy.home import Home
from flexops.deploy.processes import supervised


def test_secrets_are_made_once_for_each_home_and_only_their_owner_reads_them(tmp_path):
    def secrets(home):
        with home.claimed():
            home.configure(tmp_path, tmp_path, {})
        return home.password, home.environment({})["AIRFLOW__CORE__FERNET_KEY"]

    first = secrets(Home(tmp_path / "a"))
    assert secrets(Home(tmp_path / "a")) == first
    assert not set(secrets(Home(tmp_path / "b"))) & set(first)
    assert {file.stat().st_mode & 0o777 for file in tmp_path.glob("a/private/*.json")} == {0o600}


def test_a_home_serves_one_flexops_at_a_time(tmp_path):
    with Home(tmp_path).claimed(), ThreadPoolExecutor() as other, pytest.raises(FlexopsError, match="in use"):
        other.submit(Home(tmp_path).claimed).result()


def test_a_taken_port_is_named_before_anything_starts(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="--port"):
        up(None, tmp_path, tmp_path / "out", taken.getsockname()[1])
    assert not (tmp_path / "airflow.db").exists()


def test_a_folder_without_sites_is_refused(tmp_path):
    with pytest.raises(InputError, match="flexops init"):
        up(tmp_path, tmp_path / "home")


def test_a_dead_component_is_reported_with_its_last_words_and_the_rest_are_stopped(tmp_path):
    before = set(psutil.Process().children())
    with pytest.raises(FlexopsError, match=r"(?s)disk full.*scheduler stopped with status 1"):  # noqa: SIM117
        with supervised(Home(tmp_path), {}) as processes:
            processes.start("api-server", [sys.executable, "-c", "import signal; signal.pause()"])
            processes.start("scheduler", [sys.executable, "-c", "raise SystemExit('disk full')"])
            while True:
                processes.check()
    assert set(psutil.Process().children()) <= before
