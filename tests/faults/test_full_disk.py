import errno
import os
import shutil
import subprocess

import pytest

from flexops.core.errors import FlexopsError
from tests.faults.day import TOPS, assert_recovers, tops
from tests.faults.worker import play
from tests.runs import reopened

pytestmark = pytest.mark.slow


@pytest.fixture
def disk(tmp_path):
    (folder := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=4m", "flexops-test", folder]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.fixture
def cramped(run, disk):
    return reopened(run, out=str(shutil.copytree(run.store.root, disk / "out")))


def fill(disk):
    with (disk / "ballast").open("wb", buffering=0) as ballast, pytest.raises(OSError) as full:
        while True:
            ballast.write(bytes(65536))
    assert full.value.errno == errno.ENOSPC


def test_a_disk_that_fills_as_the_plan_is_stored_sends_nothing(cramped, sandbox, disk, monkeypatch):
    real = os.replace

    def then_full(draft, file):
        real(draft, file)
        if file.is_relative_to(disk / "out" / "meters"):
            fill(disk)

    with monkeypatch.context() as patch, pytest.raises(FlexopsError, match="No space left on device"):
        patch.setattr(os, "replace", then_full)
        play(cramped)
    (disk / "ballast").unlink()
    with pytest.raises(FlexopsError, match="Run the day again"):
        play(cramped, "submit")
    assert sandbox.buyer.held() == list(disk.rglob("*.tmp")) == []
    assert_recovers(cramped, sandbox, "baseline")


def test_an_offer_that_cannot_be_recorded_does_not_leave(cramped, sandbox, disk):
    fill(disk)
    with pytest.raises(FlexopsError, match="No space left on device"):
        play(cramped, "submit")
    assert sandbox.buyer.held() == []
    (disk / "ballast").unlink()
    assert_recovers(cramped, sandbox, "submit")


def test_a_receipt_that_found_no_space_is_fetched_again(cramped, sandbox, line, disk):
    line.faults = [lambda: fill(disk)]
    with pytest.raises(FlexopsError, match="No space left on device"):
        play(cramped, "submit")
    assert [tops(one.book) for one in sandbox.buyer.held()] == [TOPS]
    (disk / "ballast").unlink()
    assert_recovers(cramped, sandbox, "submit")
