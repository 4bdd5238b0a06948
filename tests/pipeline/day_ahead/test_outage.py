import threading
from contextlib import suppress
from datetime import datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from flexops.core.basis import Mode
from flexops.core.errors import InputError
from flexops.market.sandbox import serve
from flexops.pipeline.day_ahead import plans
from flexops.pipeline.day_ahead.drafts import validated_problem
from flexops.pipeline.day_ahead.inputs import ingest, validate
from flexops.pipeline.day_ahead.send import send
from flexops.pipeline.hourly import steps
from flexops.pipeline.wording import describe
from tests.runs import runs
from tests.sites import DAY, at, battery, fields, home, window, write_site

pytestmark = pytest.mark.slow


class Prices(BaseHTTPRequestHandler):
    """OMIE's file of 100 EUR/MWh for any day, or the server's `fault`."""

    def do_GET(self):
        fault = self.server.fault
        if fault == "nothing":
            self.server.closed.wait()
            return
        day = datetime.strptime(self.path[-10:-2] + "Z", "%Y%m%d%z")
        hours = 23 if (day.month, day.day) == (3, 31) else 24
        rows = "".join(f"{day:%Y;%m;%d};{hour + 1};100;100;\n" for hour in range(hours))
        body = f"MARGINALPDBC;\n{rows}*\n".encode()
        with suppress(ConnectionError):
            self.send_response(fault if isinstance(fault, int) else 200)
            self.send_header("Content-Length", len(body))
            self.send_header("Retry-After", 3600)
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if fault == "half" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def prices():
    with ThreadingHTTPServer(("127.0.0.1", 0), Prices) as server:
        server.fault, server.closed = None, threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        yield server
        server.closed.set()
        server.shutdown()


@pytest.fixture
def sandbox(monkeypatch):
    with serve() as running:
        for name, value in running.environment.items():
            monkeypatch.setenv(name, value)
        yield running


def plan_for(day, folder, prices, seconds=1):
    source = {"type": "omie", "base_url": f"http://127.0.0.1:{prices.server_port}", "known": "ahead"}
    site = fields(
        home(battery(), load_kw=1),
        timezone="Europe/Madrid",
        tariff={"buy": "spot"},
        sources=[source | {"series": {"spot": "es"}, "timeout_seconds": seconds}],
        flexibility={"max_price": 1, "windows": [window(12, 13, "down")]},
    )
    return runs(write_site(folder / "site", site), folder / "out", Mode.REHEARSAL).day_ahead(day)


@pytest.mark.parametrize("fault", [429, 500, "half", "nothing"])
def test_the_offer_leaves_before_the_gate_and_is_flagged(tmp_path, prices, sandbox, fault):
    ingest(plan_for(DAY - timedelta(days=4), tmp_path, prices, seconds=60))
    prices.fault = fault
    run = plan_for(DAY, tmp_path, prices)
    assert "is down" in describe(ingest(run))
    (warning,) = validate(run).warnings
    assert "tariff.buy (series spot) at 2024-05-15 00:00" in warning
    assert validated_problem(run).inputs.series["spot"] == pytest.approx(0.1)
    plans.baseline(run), plans.curve(run, "down-12"), plans.offer(run)

    assert send(run, "curves").status == "accepted"
    assert run.clock.now() < run.site.gate(DAY)
    assert len(sandbox.buyer.held("test")) == 1
    assert run.store.read("offers", *run.place)["energy_kwh"].max() > 0
    assert set(run.store.read("inputs", *run.place)["origin"]) == {"substituted"}
    assert run.store.read("flags", *run.place)["kind"].to_list() == ["source_down", "substituted"]

    hour = runs(run.site.file, run.store.root, Mode.REHEARSAL).hourly(at(6))
    steps.observe(hour), steps.reschedule(hour)
    assert "source_down" in run.store.read("flags", *run.place).filter(step="reschedule")["kind"]


def test_a_service_that_has_been_down_for_too_long_stops_the_day(tmp_path, prices):
    ingest(plan_for(DAY - timedelta(days=14), tmp_path, prices, seconds=60))
    prices.fault = 500
    ingest(run := plan_for(DAY, tmp_path, prices))
    with pytest.raises(InputError, match=r"tariff.buy .*max_age_days"):
        validate(run)
