import json
import os
import re
from datetime import date, time
from pathlib import Path
from uuid import uuid4

import pytest

from flexops.core.errors import InputError
from flexops.market.json_api import DayOrders
from flexops.market.sandbox import serve
from tests.market.bsp import book_fields, loopback, order_fields

DOCS = Path(__file__).parents[3] / "docs"


def post(sandbox, book, revision=1, key=None, at="2025-06-10T08:00:00Z", **headers):
    headers = {
        "Authorization": f"Bearer {sandbox.token}",
        "Content-Type": "application/json",
        "Idempotency-Key": key or uuid4().hex,
        "Sandbox-Time": at,
    } | headers
    body = json.dumps({"revision": revision, "book": book})
    return loopback().post(f"{sandbox.url}/v1/books", data=body, headers=headers)


@pytest.mark.parametrize("header", [None, "Bearer wrong", "Bearer é"])
def test_the_token_is_required(sandbox, site, header):
    assert post(sandbox, book_fields(site), Authorization=header).status_code == 401
    assert loopback().get(f"{sandbox.url}/v1/books", headers={"Authorization": header}).status_code == 401
    assert sandbox.buyer.held(site) == []


def test_the_gate_closes_at_eleven_on_the_books_own_clock(sandbox, site):
    assert post(sandbox, book_fields(site), at="2025-06-10T10:00:00Z").status_code == 403
    assert post(sandbox, book_fields(site), at="2025-06-10T09:59:59Z").status_code == 201


def test_the_real_clock_is_used_unless_a_rehearsal_gives_its_own(sandbox, site):
    assert post(sandbox, book_fields(site), at=None).status_code == 403
    assert post(sandbox, book_fields(site, day=date(2999, 6, 11)), at=None).status_code == 201


def test_a_repeated_key_gets_its_receipt_even_after_the_gate_but_only_for_its_content(sandbox, site):
    first = post(sandbox, book_fields(site), key=site).json()
    assert post(sandbox, book_fields(site), key=site, at="2025-06-11T00:00:00Z").json() == first
    assert post(sandbox, book_fields(site, 5), key=site).status_code == 422
    assert post(sandbox, book_fields(site, 5)).status_code == 409
    post(sandbox, book_fields(site, 5), revision=2)
    assert post(sandbox, book_fields(site), key=site).json() == first | {"superseded": True}
    assert [held.revision for held in sandbox.buyer.held(site)] == [1, 2]


@pytest.mark.parametrize(
    ("part", "change", "reason"),
    [
        ("step", {"price_eur_per_kwh": 0}, "step 2 must have a higher price"),
        ("step", {"price_eur_per_kwh": -1}, "steps.1.price_eur_per_kwh"),
        ("step", {"energy_kwh": 1, "power_kw": 0.5}, "step 2 must have more energy"),
        ("step", {"energy_kwh": float("nan")}, "finite"),
        ("step", {"price_eur_per_kwh": 1e300}, "price_eur_per_kwh: Input should be less than"),
        ("book", {"baseline_kw": [-1e300] * 24}, "baseline_kw.0: Input should be greater than"),
        ("step", {"power_kw": None}, "power_kw must be on every step"),
        ("step", {"power_kw": 99}, "power_kw times"),
        ("offer", {"shape": "free"}, "on none of a free one"),
        ("offer", {"steps": []}, "offers.0.steps"),
        ("offer", {"start": "2025-06-11T18:00:00"}, "timezone"),
        ("offer", {"start": "2025-06-11T18:30:00Z", "end": "2025-06-11T20:30:00Z"}, "between periods"),
        ("offer", {"start": "2025-06-11T22:00:00Z", "end": "2025-06-12T00:00:00Z"}, "between periods"),
        ("offer", {"end": "2025-06-11T18:00:00Z"}, "after start"),
        ("book", {"offers": book_fields()["offers"] * 2}, "offered twice"),
        ("book", {"timezone": "Lisbon"}, "must be a time zone"),
        ("book", {"day": "9999-12-31"}, "book.day"),
        ("book", {"colour": "red"}, "book.colour"),
    ],
)
def test_a_malformed_book_is_refused_with_the_reason(sandbox, site, part, change, reason):
    book = book_fields(site)
    {"book": book, "offer": book["offers"][0], "step": book["offers"][0]["steps"][1]}[part].update(change)
    reply = post(sandbox, book)
    assert reply.status_code == 422
    assert reason in reply.json()["reasons"][0]
    assert sandbox.buyer.held(site) == []


def test_a_site_may_have_its_own_gate_and_offers_survive_a_restart(tmp_path):
    settings = {"state": tmp_path / "new" / "state.db", "gate_of": {"late": time(14)}.get}
    with serve(**settings) as first:
        assert post(first, book_fields("other"), at="2025-06-10T12:00:00Z").status_code == 403
        receipt = post(first, book_fields("late"), key="k", at="2025-06-10T12:00:00Z").json()
    with serve(**settings) as second:
        assert post(second, book_fields("late"), key="k").json() == receipt
        assert [held.book.site for held in second.buyer.held()] == ["late"]


def test_a_taken_port_or_a_foreign_state_file_is_named(sandbox, tmp_path):
    with pytest.raises(InputError, match="Choose another"), serve(port=int(sandbox.url.split(":")[-1])):
        pass
    (notes := tmp_path / "notes.txt").write_text("not a database")
    with pytest.raises(InputError, match=r"notes\.txt"), serve(state=notes):
        pass


def test_no_page_loads_outside_scripts(sandbox):
    signed = {"Authorization": f"Bearer {sandbox.token}"}
    assert {
        loopback().get(sandbox.url + page, headers=signed).status_code for page in ("/docs", "/redoc")
    } == {404}


def test_only_the_first_faulty_item_of_a_list_is_described(sandbox, site):
    assert len(post(sandbox, book_fields(site, baseline_kw=["x"] * 24)).json()["reasons"]) == 1


def test_a_body_over_a_megabyte_is_refused(sandbox, site):
    assert post(sandbox, book_fields(site, baseline_kw=[3.0] * 200_001)).status_code == 413


def test_the_manuals_examples_are_valid(sandbox):
    *books, orders = re.findall(r"```json\n(.*?)```", (DOCS / "reference/bsp-api.md").read_text(), re.S)
    assert [post(sandbox, **json.loads(book)).status_code for book in books] == [201] * 3
    assert DayOrders.model_validate_json(orders).activations[0].power_kw == 4


def test_an_activation_by_hand_needs_the_token_a_book_and_its_day_and_counts_once(sandbox, site):
    signed, query = {"Authorization": f"Bearer {sandbox.token}"}, {"site": site, "day": "2025-06-11"}

    def activate(headers=signed, **changes):
        url = f"{sandbox.url}/v1/sandbox/activations"
        return loopback().post(url, params=query, json=order_fields(**changes), headers=headers).status_code

    assert activate() == 422
    post(sandbox, book_fields(site))
    assert activate(energy_kwh=1e300) == 422
    assert [activate({}), activate(end="2025-06-11T23:15:00Z"), activate(), activate()] == [
        401,
        422,
        204,
        204,
    ]
    orders = loopback().get(f"{sandbox.url}/v1/orders", params=query, headers=signed).json()
    assert orders == query | {"awards": [], "activations": [order_fields(window=None, shape="flat")]}


def test_the_published_openapi_is_what_the_sandbox_serves(sandbox):
    served = loopback().get(f"{sandbox.url}/openapi.json").json()
    if os.environ.get("UPDATE_DOCS"):
        (DOCS / "reference/openapi.json").write_text(json.dumps(served, indent=2) + "\n")
    assert json.loads((DOCS / "reference/openapi.json").read_text()) == served, (
        "Run this test with UPDATE_DOCS=1."
    )
