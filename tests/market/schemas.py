"""Checking XML against the protocols' own schemas."""

from functools import cache

import pytest

from tests.sites import SHARED


@cache
def _schema(path):
    if not (file := SHARED / "data" / path).exists():
        pytest.skip(f"{path} is not in ../shared/data")
    return pytest.importorskip("lxml.etree").XMLSchema(file=str(file))


def require_valid(path, content):
    _schema(path).assertValid(pytest.importorskip("lxml.etree").fromstring(content))
