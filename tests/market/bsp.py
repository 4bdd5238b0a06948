"""A book to send, and a faulty line to put in front of the sandbox."""

import threading
from contextlib import contextmanager, suppress
from datetime import UTC, date, datetime
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import requests

from flexops.core.retrying import retried
from flexops.market import gate
from flexops.products.books import CurveBook

DAY = date(2025, 6, 11)
# Lisbon is an hour ahead of UTC in June.
GATE = datetime(2025, 6, 10, 10, tzinfo=UTC)


def book_fields(site="homes", kwh=4.0, day=DAY, **changes):
    offer = {
        "window": "evening",
        "direction": "up",
        "shape": "flat",
        "start": f"{day}T18:00:00Z",
        "end": f"{day}T20:00:00Z",
        "steps": [
            {"price_eur_per_kwh": 0.0, "energy_kwh": 1.0, "power_kw": 0.5},
            {"price_eur_per_kwh": 0.1, "energy_kwh": kwh, "power_kw": kwh / 2},
        ],
    }
    return {
        "product": "curves",
        "site": site,
        "day": str(day),
        "timezone": "Europe/Lisbon",
        "step_minutes": 60,
        "baseline_kw": [3.0] * 24,
        "offers": [offer],
    } | changes


def shorten_pauses(monkeypatch):
    """Between a step's own attempts."""
    monkeypatch.setattr(
        gate, "retried", lambda call, attempts, _, *more: retried(call, attempts, 0.01, *more)
    )


def book(*args, **changes):
    return CurveBook.model_validate(book_fields(*args, **changes))


def order_fields(**changes):
    span = {"start": f"{DAY}T18:30:00Z", "end": f"{DAY}T19:00:00Z"}
    return (
        {"product": "reserve", "direction": "up", "energy_kwh": 2, "price_eur_per_kwh": 0.2} | span | changes
    )


class Line(ThreadingHTTPServer):
    """Passes requests to the sandbox, but first gives each of the next ones a fault from `faults`.

    A fault is "drop", "half" or "trickle" (all after the sandbox has answered), "hang" (before it is
    asked), a function to call before answering, or a (status, headers, body) to answer with.
    """

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.target, self.url = target, f"http://127.0.0.1:{self.server_port}"
        self.faults, self.methods, self.keys = [], [], []
        self.closed = threading.Event()


class _Relay(BaseHTTPRequestHandler):
    def relay(self):
        line = self.server
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        line.methods.append(self.command)
        line.keys.append(self.headers.get("Idempotency-Key"))
        fault = line.faults.pop(0) if line.faults else None
        if fault == "hang":
            line.closed.wait()
            return
        if isinstance(fault, tuple):
            status, headers, content = fault
        else:
            reply = loopback().request(self.command, line.target + self.path, data=body, headers=self.headers)
            status, headers, content = reply.status_code, {}, reply.content
        if callable(fault):
            fault()
        if fault == "drop":
            return
        with suppress(ConnectionError):
            self.send_response(status)
            for name, value in (headers | {"Content-Length": len(content)}).items():
                self.send_header(name, value)
            self.end_headers()
            while fault == "trickle" and content and not line.closed.wait(0.2):
                self.wfile.write(content[:1])
                content = content[1:]
            self.wfile.write(content[: len(content) // 2] if fault == "half" else content)

    do_GET = do_POST = relay

    def log_message(self, *_):
        pass


@cache
def loopback():
    session = requests.Session()
    session.trust_env = False
    session.headers["Connection"] = "close"
    return session


@contextmanager
def faulty_line(target):
    with Line(target) as line:
        threading.Thread(target=line.serve_forever, args=(0.005,), daemon=True).start()
        try:
            yield line
        finally:
            line.closed.set()
            line.shutdown()
