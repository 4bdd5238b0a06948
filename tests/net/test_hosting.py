"""A request that is refused is left unfinished, so its answer shows that the rest was not waited for."""

import socket

import pytest
from fastapi import FastAPI

from flexops.net.hosting import hosted

TOKEN = "Authorization: Bearer s3cret\r\n"
HUGE, CHUNKED = "Content-Length: 51000000\r\n\r\n", "Transfer-Encoding: chunked\r\n\r\n"


@pytest.fixture(scope="module")
def port():
    app = FastAPI()

    @app.post("/")
    def count(numbers: list[int]) -> int:
        return len(numbers)

    with hosted(app, "counter", "127.0.0.1", 0, max_bytes=9, token="s3cret") as url:
        yield int(url.rpartition(":")[2])


@pytest.mark.parametrize(
    ("rest", "status"),
    [
        (HUGE, 401),
        (CHUNKED, 401),
        (TOKEN.replace("s3", "s4") + HUGE, 401),
        (TOKEN.replace("Bearer", "Basic") + HUGE, 401),
        (TOKEN + HUGE, 413),
        (TOKEN + CHUNKED + "5\r\n[1,2,\r\n5\r\n3,4,5\r\n", 413),
        (TOKEN + "Content-Length: 9\r\n\r\n[1,2,3,4]", 200),
        ("Endless: " + "x" * 20_000, 400),
    ],
    ids=lambda value: str(value)[:60],
)
def test_the_token_is_checked_and_then_the_size_before_the_body_is_read(port, rest, status):
    with socket.create_connection(("127.0.0.1", port), timeout=30) as line, line.makefile("rb") as reply:
        line.sendall(f"POST / HTTP/1.1\r\nHost: here\r\nContent-Type: application/json\r\n{rest}".encode())
        assert int(reply.readline().split()[1]) == status
