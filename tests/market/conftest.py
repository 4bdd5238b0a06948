import pytest

from flexops.market.sandbox import serve
from tests.market.bsp import faulty_line


@pytest.fixture(scope="session")
def sandbox():
    with serve() as running:
        yield running


@pytest.fixture
def line(sandbox):
    with faulty_line(sandbox.url) as running:
        yield running


@pytest.fixture
def site(request):
    """A site name of the test's own, so that all can share one sandbox."""
    return request.node.name[-150:]
