"""Python's garbage: not searched for where there is none, and handed back where there is much."""

import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """While many lasting objects are made, as in a large import or model."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def hand_back_memory() -> None:
    """The C library keeps what was freed, which on a large site comes to a third of all."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
