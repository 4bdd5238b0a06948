from concurrent.futures import ThreadPoolExecutor

import pytest

from flexops.core.errors import FlexopsError
from flexops.store.locks import locked


class Busy(Exception):
    pass


def take(file):
    with locked(file, Busy(), seconds=0):
        pass


def test_only_the_holding_thread_may_take_a_lock_until_its_outermost_hold_ends(tmp_path):
    file = tmp_path / "new" / "lock"
    with ThreadPoolExecutor(1) as other:
        with locked(file, Busy()):
            take(file)
            with pytest.raises(Busy):
                other.submit(take, file).result()
        other.submit(take, file).result()


def test_a_lock_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(FlexopsError, match=r"Could not lock .*file/lock"):
        take(tmp_path / "file" / "lock")
