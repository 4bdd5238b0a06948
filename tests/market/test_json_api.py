import json
import traceback
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest

from flexops.core.errors import FlexopsError, InputError
from flexops.core.time import Clock
from flexops.market.connect import to_market
from flexops.market.json_api import JsonClient
from flexops.market.transport import Rejected, Revision, Unreachable
from flexops.site.file import load_site
from tests.market.bsp import DAY, book, order_fields
from tests.sites import fields, home, write_site

REVISION = Revision(revision=1, book=book())


def failure(kind, line, fault, token="s3cret"):
    line.faults = [fault]
    with pytest.raises(kind) as caught:
        JsonClient(line.url, token).send(REVISION, "key", 5)
    return caught.value


def test_a_redirect_is_not_followed(line):
    assert "redirect" in str(failure(Rejected, line, (307, {"Location": f"{line.url}/other"}, b"")))
    assert line.methods == ["POST"]


@pytest.mark.parametrize(("status", "kind"), [(400, Rejected), (500, Unreachable)])
def test_a_token_that_the_bsp_echoes_stays_out_of_the_error(line, status, kind):
    error = failure(kind, line, (status, {}, b"bad header\nBearer s3cret"))
    assert str(error).endswith("bad header Bearer [token]")


def test_a_token_that_is_no_header_is_refused_without_being_shown():
    token = "s3cret\nmore"
    with pytest.raises(InputError) as caught:
        JsonClient("http://127.0.0.1", token)
    assert "s3cret" not in "".join(traceback.format_exception(caught.value))
    assert "s3cret" not in repr(JsonClient("http://127.0.0.1", "s3cret"))


def test_retry_after_is_read_as_seconds_or_as_a_date(line):
    date = format_datetime(datetime.now(UTC) + timedelta(hours=1), usegmt=True)
    waits = [
        failure(Unreachable, line, (429, {"Retry-After": header}, b"")).retry_after_seconds
        for header in ("7", date, "soon")
    ]
    assert waits == [7, pytest.approx(3600, abs=60), 0]


def test_the_receipt_of_another_offer_is_no_receipt(line):
    reply = (
        b'{"receipt_id":"r","idempotency_key":"other","received_at":"2025-06-10T08:00Z","superseded":false}'
    )
    assert "another offer" in str(failure(Unreachable, line, (201, {}, reply)))


def client_of(folder, line, monkeypatch, **market):
    """As a controller makes it, for a home of 20 kW."""
    monkeypatch.setenv("FLEXOPS_BSP_TOKEN", "s3cret")
    write_site(folder, fields(home(), market={"url": line.url} | market))
    return to_market(load_site(folder), folder, Clock(0), None)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"energy_kwh": 1e300}, r"activations.0: energy_kwh is 1e\+300"),
        ({"energy_kwh": 1e-300}, "energy_kwh is 1e-300"),
        ({"price_eur_per_kwh": float("nan")}, "price_eur_per_kwh: Input should be a finite number"),
        ({"price_eur_per_kwh": -80}, "price_eur_per_kwh is -80, but no market pays beyond 15"),
        ({"energy_kwh": 2000}, "orders 4000 kW .* connections add up to 20 kW"),
    ],
)
def test_an_absurd_order_is_refused(line, tmp_path, monkeypatch, change, cause):
    orders = {"site": "test", "day": str(DAY), "awards": [], "activations": [order_fields(**change)]}
    line.faults = [(200, {}, json.dumps(orders).encode())]
    with pytest.raises(FlexopsError, match=cause):
        client_of(tmp_path, line, monkeypatch).orders("test", DAY, 30)
