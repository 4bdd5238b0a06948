import os
import threading
from contextlib import suppress
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from benchmarks.control.broker import MOSQUITTO, Broker
from flexops.plant import exchange
from tests.plant.bench import Bench


class Handler(BaseHTTPRequestHandler):
    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append((self.headers, body))
        replies = self.server.replies
        reply = replies.pop(0) if len(replies) > 1 else replies[0]
        if reply == "hang":
            self.server.closed.wait()
        elif reply != "drop":
            status, content = reply
            self.send_response(status)
            self.send_header("Location", self.server.url)
            self.end_headers()
            with suppress(OSError):
                self.wfile.write(content)

    do_GET = do_POST = answer

    def log_message(self, *_):
        pass


@pytest.fixture
def plant(monkeypatch):
    """Gives its `replies` in turn, and repeats the last: "hang", "drop" or a (status, body)."""
    monkeypatch.setattr(exchange, "PAUSE_SECONDS", 0)
    monkeypatch.setenv("PLANT_TOKEN", "s3cret")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.requests = f"http://127.0.0.1:{server.server_port}/plant", []
        server.closed = threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.closed.set()
        server.shutdown()


@pytest.fixture
def start_broker(tmp_path):
    if not MOSQUITTO:
        pytest.skip("needs Mosquitto: apt-get install mosquitto")
    started = []

    def start(*settings):
        started.append(Broker(tmp_path, settings or ["allow_anonymous true"]))
        return started[-1]

    yield start
    for broker in started:
        broker.kill()


@pytest.fixture
def bench(tmp_path, time_machine, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    return partial(Bench, tmp_path, time_machine)
