import gzip
import logging
import socket
import threading
import time
import traceback
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from socketserver import StreamRequestHandler, ThreadingTCPServer

import pytest

from flexops.net import http
from flexops.net.http import RequestFailed, Response, ResponseTooLarge, TimedOut, UnusableAddress

TOKEN = "s3cret/token+42"
OK = b"HTTP/1.0 200 OK\r\n"


class Handler(StreamRequestHandler):
    def handle(self):
        server = self.server
        server.heads.append(b"".join(iter(self.rfile.readline, b"\r\n")).decode())
        with suppress(OSError):
            self.wfile.write(server.replies.pop(0))
            while server.trickle is not None and not server.closed.wait(0.01):
                self.wfile.write(server.trickle)


@pytest.fixture
def server():
    """Sends its raw `replies` in turn, and after each repeats `trickle` without end, if that is set."""
    with ThreadingTCPServer(("127.0.0.1", 0), Handler) as running:
        running.url = f"http://127.0.0.1:{running.server_address[1]}"
        running.replies, running.heads, running.trickle = [], [], None
        running.closed = threading.Event()
        threading.Thread(target=running.serve_forever, args=(0.005,), daemon=True).start()
        yield running
        running.closed.set()
        running.shutdown()


def request(url, seconds=60, **options):
    return http.request(url, deadline=time.monotonic() + seconds, max_bytes=10_000, **options)


def test_any_status_comes_back_with_its_headers_and_decompressed_body(server):
    server.replies = [
        b"HTTP/1.0 503 Busy\r\ncontent-encoding: gzip\r\nretry-after: 7\r\n\r\n" + gzip.compress(b"later")
    ]
    response = request(server.url, query={"day": "a b"})
    assert (response.status, response.reason, response.body) == (503, "Busy", b"later")
    assert (response.is_transient_error, response.retry_after_seconds) == (True, 7)
    assert server.heads[0].startswith("GET /?day=a+b ")


@pytest.mark.parametrize("start", [OK + b"X-Slow: ", OK + b"\r\n"], ids=["headers", "body"])
def test_a_reply_that_trickles_in_ends_at_the_deadline(server, start):
    server.replies, server.trickle = [start], b"x"
    # No read waits long and the reply has no end, so only the deadline can make it time out.
    with pytest.raises(TimedOut):
        request(server.url, seconds=0.3)


def test_a_connection_that_does_not_open_is_given_up_before_the_deadline():
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        # One that still waited by then would be cut off, which is another error.
        (hang_up := threading.Timer(60, deaf.close)).start()
        try:
            with pytest.raises(TimedOut):
                request(f"https://127.0.0.1:{deaf.getsockname()[1]}", seconds=600, max_connect_seconds=0.1)
        finally:
            hang_up.cancel()


def test_nothing_is_asked_once_the_deadline_has_passed(server):
    with pytest.raises(TimedOut):
        request(server.url, seconds=0)
    assert server.heads == []


def test_a_body_is_not_sent_if_connecting_outlasts_the_deadline(monkeypatch):
    given_up, resolve = threading.Event(), socket.getaddrinfo
    with socket.create_server(("127.0.0.1", 0)) as listener:
        monkeypatch.setattr(socket, "getaddrinfo", lambda *a, **k: given_up.wait() and resolve(*a, **k))
        with pytest.raises(TimedOut):
            request(f"http://127.0.0.1:{listener.getsockname()[1]}/books", seconds=1, body=b"an offer")
        given_up.set()
        listener.settimeout(60)
        with listener.accept()[0] as connection, connection.makefile("rb") as stream:
            head, _, body = stream.read().partition(b"\r\n\r\n")
    assert head.startswith(b"POST /books")
    assert body == b""


@pytest.mark.parametrize(
    "rest",
    [b"\r\n" + b"x" * 10_001, b"Content-Encoding: gzip\r\n\r\n" + gzip.compress(b"x" * 10**6)],
    ids=["plain", "compressed"],
)
def test_a_body_over_the_limit_is_refused(server, rest):
    server.replies = [OK + rest]
    with pytest.raises(ResponseTooLarge):
        request(server.url)


def test_a_body_that_is_not_wanted_is_not_waited_for(server):
    server.replies, server.trickle = [OK + b"\r\n"], b"x"
    response = request(server.url, read_body_of=())
    assert (response.status, response.body) == (200, b"")


def test_half_a_body_is_no_response(server):
    server.replies = [OK + b"Content-Length: 10\r\n\r\nhalf"]
    with pytest.raises(RequestFailed, match="IncompleteRead"):
        request(server.url)


def test_a_malformed_address_is_told_from_a_dead_one():
    with pytest.raises(UnusableAddress):
        request("http://127.0.0.1:port")


@pytest.mark.parametrize(
    ("options", "status", "asked"),
    [
        ({}, 307, 1),
        ({"follow_redirects": True}, 200, 2),
        ({"follow_redirects": True, "token": TOKEN}, 307, 1),
    ],
)
def test_a_redirect_is_followed_only_on_request_and_never_with_a_token(server, options, status, asked):
    server.replies = [b"HTTP/1.0 307 Moved\r\nLocation: /other\r\n\r\n", OK + b"\r\n"]
    assert (request(server.url, **options).status, len(server.heads)) == (status, asked)


def test_a_redirects_own_body_is_bounded_too(server):
    server.replies = [b"HTTP/1.0 307 Moved\r\nLocation: /other\r\n\r\n" + b"x" * 10_001]
    with pytest.raises(ResponseTooLarge):
        request(server.url)


@pytest.mark.parametrize("variable", ["http_proxy", "all_proxy"])
def test_loopback_is_never_asked_through_a_proxy(server, monkeypatch, variable):
    for name in ("no_proxy", "NO_PROXY", "http_proxy", "HTTP_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv(variable, server.url)
    server.replies = [OK + b"\r\n"]
    request(f"{server.url}/direct")
    # A proxy would have been given the whole URL.
    assert server.heads[0].startswith("GET /direct ")


def test_a_netrc_login_does_not_replace_the_token(server, monkeypatch, tmp_path):
    (tmp_path / "netrc").write_text("default login someone password other")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    server.replies = [OK + b"\r\n"]
    request(server.url, headers={"Authorization": f"Bearer {TOKEN}"}, token=TOKEN)
    assert f"Authorization: Bearer {TOKEN}" in server.heads[0]


def test_no_login_is_sent_from_netrc_or_a_redirect_and_no_cookie_outlives_its_request(
    server, monkeypatch, tmp_path
):
    (tmp_path / "netrc").write_text("default login someone password other")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    moved = b"HTTP/1.0 307 Moved\r\nLocation: /other\r\n\r\n"
    server.replies = [moved, OK + b"Set-Cookie: session=1\r\n\r\n", OK + b"\r\n"]
    request(server.url, follow_redirects=True)
    request(server.url.replace("//", "//someone:other@"))
    assert [("Authorization" in head, "Cookie" in head) for head in server.heads] == [(False, False)] * 3


def test_the_environments_proxy_and_certificates_are_used(server, monkeypatch, tmp_path):
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("http_proxy", server.url.replace("//", "//user:word@"))
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "absent.pem"))
    server.replies = [OK + b"\r\n"]
    # Loopback, though not by a name that is kept from the proxy.
    request(url := server.url.replace("127.0.0.1", "127.0.0.2"))
    assert server.heads[0].startswith(f"GET {url}/ ")
    assert "Proxy-Authorization: Basic dXNlcjp3b3Jk" in server.heads[0]
    with pytest.raises(RequestFailed, match=r"absent\.pem"):
        request(server.url.replace("http", "https"))


def test_the_token_reaches_no_log_or_error(server, caplog):
    caplog.set_level(logging.DEBUG)
    server.replies = [OK + b"\r\n", f"{TOKEN} is no status line\r\n".encode()]
    request(server.url, query={"key": TOKEN}, token=TOKEN)
    with pytest.raises(RequestFailed) as caught:
        request(server.url, query={"key": TOKEN}, token=TOKEN)
    for text in (caplog.text, "".join(traceback.format_exception(caught.value))):
        assert "[token]" in text and "s3cret" not in text


def test_retry_after_is_read_as_seconds_or_as_a_date():
    dates = [format_datetime(datetime.now(UTC) + timedelta(hours=hours), usegmt=True) for hours in (1, -1)]
    waits = [
        Response(429, "", {"Retry-After": text}, b"").retry_after_seconds for text in ("7", *dates, "soon")
    ]
    assert waits == [7, pytest.approx(3600, abs=60), 0, 0]
