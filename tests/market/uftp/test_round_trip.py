"""Offers, revocations and orders, between flexops and a DSO that enforces its rules."""

import json
from base64 import b64decode
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from uuid import uuid4

import pytest
import requests

from flexops.core.errors import InputError
from flexops.ledger.upgrade import upgrade
from flexops.market.outbox import SendStatus
from flexops.market.transport import Unreachable
from flexops.pipeline import trade
from flexops.pipeline.day_ahead.drafts import site_digest
from flexops.site.file import load_site
from flexops.store.parquet import Store
from tests.market.schemas import require_valid
from tests.market.uftp import rules
from tests.market.uftp.dso import DSO_PUBLIC, MINUTE, OUR_KEY, OUR_PUBLIC, uftp
from tests.sites import DAY, window

pytestmark = pytest.mark.slow

EVENING = {"windows": [window(18, 20, "up")]}


def evening(watts):
    return [(start, 1, watts) for start in range(73, 81)]


@pytest.mark.parametrize(
    ("when", "isp", "start"),
    [
        (date(2024, 3, 31), 89, datetime(2024, 3, 31, 21, tzinfo=UTC)),
        (date(2024, 10, 27), 97, datetime(2024, 10, 27, 22, tzinfo=UTC)),
        (date(2024, 10, 27), 13, datetime(2024, 10, 27, 1, tzinfo=UTC)),
    ],
)
def test_isps_count_elapsed_time_when_the_clock_changes(day, dso, when, isp, start):
    day.site(when)
    dso.say(day.request(isp + 1, 2, low=1, high=9000))
    day.offer()
    assert [element[:2] for element in day.options()[0][0]] == [(isp + 1, 2)]
    dso.say(day.order(dso.all(uftp.FlexOffer)[0]))
    trade.fetch_orders(day.run(start), when)
    (call,) = day.run().record(when).orders.activations
    assert (call.direction, call.start, call.end) == ("down", start + 15 * MINUTE, start + 45 * MINUTE)


def test_by_default_the_largest_step_is_offered_alone_so_that_an_order_can_pass(day, dso):
    day.site(flexibility=EVENING)
    day.offer()
    # 5.001 kWh in two hours is 2500.5 W, and 2500 W for two hours at 0.25 is 1.25 EUR.
    assert day.options() == [(evening(-2500), 1.25)]
    day.buy()


def test_a_request_gets_the_cheapest_step_that_meets_it(day, dso):
    dso.say(day.request(low=-2000))
    day.offer([(0.05, 1), (0.1, 3), (0.25, 5)])
    assert day.options() == [([(73, 4, -2000)], 0.2)]


def test_each_step_is_an_option_for_a_dso_that_can_choose(day, dso):
    day.site(market={"single_option": False}, flexibility=EVENING)
    day.offer()
    assert day.options() == [(evening(-1000), 0.2), (evening(-2500), 1.25)]
    order = day.order(offer := dso.heard[0], step=0)
    assert rules.of_order(order, offer) == ["ISP mismatch", "Price mismatch"]
    assert dso.ask(order) is None
    trade.fetch_orders(day.run(day.hour(0)), DAY)
    assert [(o.energy_kwh, o.price_eur_per_kwh) for o in day.run().record(DAY).orders.awards] == [(2, 0.1)]


def test_an_offer_names_the_agreed_baseline_and_its_requests_contract_or_else_the_sites(day, dso):
    dso.baseline, dso.contracts = "meter <before>", {"ours", "theirs"}
    day.site(flexibility=EVENING)
    assert "Unknown contract; No baseline" in day.offer().reason
    dso.faults.clear()
    day.site(market={"baseline_reference": "meter <before>", "contract_id": "ours"}, flexibility=EVENING)
    dso.say(day.request(start=1, contract_id="theirs"))
    assert day.offer().status is SendStatus.ACCEPTED
    assert sorted(offer.contract_id for offer in dso.all(uftp.FlexOffer)[1:]) == ["ours", "theirs"]


@pytest.mark.lengthy
@pytest.mark.parametrize(("reason", "revocations"), [(None, 1), ("Not needed", 0)])
def test_a_revocation_waits_until_its_offer_is_accepted(day, dso, reason, revocations):
    day.site(flexibility=EVENING, market={"timeout_seconds": 5})
    dso.verdict = lambda _: "silence"
    # The gate cuts the first wait short.
    dso.now = day.run().site.gate(DAY) - timedelta(seconds=1)
    with pytest.raises(Unreachable):
        day.offer()
    old, dso.now = dso.await_one(uftp.FlexOffer), dso.now - MINUTE
    dso.verdict = lambda offer: "silence" if offer.message_id == old.message_id else None
    sent = day.offer([(1, 1)])
    assert sent.status is SendStatus.ACCEPTED and "its revocation waits" in sent.summary
    assert dso.ask(day.order(old)) == "Reference Message Revoked" and not dso.all(uftp.FlexOfferRevocation)
    dso.respond(old, reason)
    if revocations:
        dso.await_one(uftp.FlexOfferRevocation)
    # Its response leaves after whatever was queued before it.
    dso.say(uftp.TestMessage()), dso.await_one(uftp.TestMessageResponse)
    assert [one.flex_offer_message_id for one in dso.all(uftp.FlexOfferRevocation)] == [
        old.message_id
    ] * revocations
    assert not list(day.out.rglob("waiting/*.xml"))


def test_an_empty_plan_revokes_what_stands(day, dso):
    day.site(flexibility=EVENING)
    day.offer()
    assert day.offer([]).status is SendStatus.ACCEPTED
    offer, revocation = dso.heard
    assert revocation.flex_offer_message_id == offer.message_id


def test_offers_and_orders_that_the_first_release_stored_still_count(day, dso):
    def stored(hour, **more):
        span = {"start": day.hour(hour).isoformat(), "end": day.hour(hour + 1).isoformat()}
        need = span | {"direction": "up", "most_watts": 3000}
        stamp = {"id": str(uuid4()), "conversation": str(uuid4()), "at": dso.now.isoformat()}
        times = {"received_at": stamp["at"], "expires": span["start"]}
        request = {"id": "r", "conversation": "c", "revision": 1, "contract": None, "needs": [need]} | times
        option = {"reference": "step-1", "watts": -3000, "price_eur": "0.0601"}
        terms = span | {"window": "w", "expires": span["start"], "options": [option], "request": request}
        return {"stamp": stamp, "terms": terms, "group": None, "revocation": None, "order": None} | more

    span = {"start": day.hour(8).isoformat(), "end": day.hour(9).isoformat()}
    bought = {
        "product": "curves",
        "window": "w",
        "direction": "up",
        "energy_kwh": 3,
        "price_eur_per_kwh": 0.3,
    }
    ordered, standing = stored(8, order_id=str(uuid4()), order=bought | span), stored(18)
    offers = {offer["stamp"]["id"]: offer for offer in (ordered, standing)}
    file = day.out / f"uftp/agr%2Etest/dso%2Etest/site=test/day={DAY}/ean%2E871685900012636543.json"
    file.parent.mkdir(parents=True)
    file.write_text(json.dumps({"requests": [standing["terms"]["request"]], "offers": offers, "rounds": []}))
    upgrade(Store(day.out))

    assert [(str(one.start), one.direction) for one in day.run().site.flexibility.windows] == [
        ("18:00:00", "up")
    ]
    isps = [uftp.FlexOrderISP(power=-3000, start=start) for start in range(73, 77)]
    terms = {"price": Decimal("0.0601"), "currency": "EUR", "flex_offer_message_id": standing["stamp"]["id"]}
    assert dso.ask(uftp.FlexOrder(**day.heading(**terms), isps=isps, order_reference="1")) is None
    awards = day.run().market.connect().orders("test", DAY, 1).awards
    assert [(o.start, o.energy_kwh, round(3 * o.price_eur_per_kwh, 9)) for o in awards] == [
        (day.hour(8), 3, 0.9),
        (day.hour(18), 3, 0.0601),
    ]


def test_a_changed_plan_revokes_and_replaces_until_something_is_ordered(day, dso):
    day.site(flexibility=EVENING)
    assert [day.offer().status, day.offer().status] == [SendStatus.ACCEPTED, SendStatus.UNCHANGED]
    assert day.offer([(0.12345, 0.002)]).revision == 2
    old, revocation, new = dso.heard
    assert old.unsolicited and revocation.flex_offer_message_id == old.message_id
    # 2 Wh at 0.12345 EUR/kWh is a fortieth of a cent, which is rounded up.
    assert day.options() == [(evening(-1), 0.01)]
    assert dso.ask(day.order(old)) == "Reference Message Revoked"
    assert dso.ask(day.order(new)) is None
    assert "has ordered" in day.offer().reason and len(dso.all(uftp.FlexOffer)) == 2


def test_http_200_is_no_receipt_and_a_late_response_is(day, dso):
    day.site(market={"timeout_seconds": 0.1}, flexibility=EVENING)
    dso.verdict, gate = lambda _: "silence", day.run().site.gate(DAY)
    dso.now = gate - timedelta(seconds=1.5)
    with pytest.raises(Unreachable):
        day.offer()
    dso.respond(offer := dso.await_one(uftp.FlexOffer), "Already Submitted")
    assert {one.message_id for one in dso.heard} == {offer.message_id}
    dso.now = gate
    with pytest.raises(Unreachable, match="not responded"):
        day.offer()
    dso.respond(offer)
    assert day.offer().status is SendStatus.ACCEPTED


def test_windows_that_are_rejected_or_expired_are_reported_and_the_rest_stand(day, dso):
    day.site(flexibility={"windows": [window(8, 9, "up"), window(12, 13, "down")]})
    before = day.run(dso.now - MINUTE)
    dso.say(day.request(expires=10))
    assert [len(run.site.flexibility.windows) for run in (before, day.run())] == [2, 3]
    dso.now += 10 * MINUTE
    dso.verdict = lambda offer: "Not needed" if offer.offer_options[0].isps[0].power > 0 else None
    sent = day.offer()
    assert sent.status is SendStatus.ACCEPTED and len(dso.all(uftp.FlexOffer)) == 2
    assert "expired" in sent.summary and "down-12 was rejected: Not needed" in sent.summary
    assert list(before.store.read("flags", "test", DAY)["kind"]) == ["partly_offered"] * 2
    dso.verdict = lambda _: "Too dear"
    assert day.offer([(1, 1)]).status is SendStatus.REJECTED


def test_a_lost_outbox_makes_no_second_offer(day, dso):
    day.site(flexibility={"windows": [window(8, 9, "up")]})
    day.offer([(1, 1)]), day.offer()
    day.run().market.outbox(DAY, "curves").file.unlink()
    assert day.offer().revision == 2 and len(dso.all(uftp.FlexOffer)) == 2


def test_only_one_offer_of_a_group_is_ordered_and_only_as_it_was_offered(day, dso):
    day.site(flexibility={"windows": [window(8, 9, "up"), window(9, 10, "up")]})
    day.offer(groups={"up-8": "g", "up-9": "g"})
    first, second = sorted(dso.all(uftp.FlexOffer), key=lambda offer: offer.offer_options[0].isps[0].start)
    assert "Power" in dso.ask(day.order(first, watts=5001))
    assert "Price" in dso.ask(day.order(first, price=Decimal("1.2599")))
    assert "Price" in dso.ask(day.order(first, price=Decimal(10**12)))
    assert "Factor" in dso.ask(day.order(first, activation_factor=0.5))
    assert "Unknown" in dso.ask(day.order(first, flex_offer_message_id=str(uuid4())))
    dso.now = datetime(2024, 5, 15, 5, 45, tzinfo=UTC)
    assert "Expired" in dso.ask(day.order(first))
    order = day.order(second)
    assert dso.ask(order) is None
    assert dso.await_one(uftp.FlexOfferRevocation).flex_offer_message_id == first.message_id
    dso.say(order)
    assert "Duplicate" in dso.ask(replace(order, order_reference="2"))
    assert "already" in dso.ask(day.order(second))
    assert "Revoked" in dso.ask(day.order(first))
    trade.fetch_orders(day.run(), DAY)
    assert [(o.window, o.energy_kwh) for o in day.run().record(DAY).orders.awards] == [("up-9", 5.001)]


def test_a_request_that_cannot_be_served_is_rejected_and_a_revision_replaces(day, dso):
    twice = day.request().isps * 2
    for change, reason in [
        ({"start": 94}, "ISPs Out Of Bounds"),
        ({"isps": twice}, "ISP Conflict"),
        ({"time_zone": "Europe/Lisbon"}, "TimeZone"),
        ({"isp_duration": "PT30M"}, "ISP Duration"),
        ({"congestion_point": "ean.000000000000"}, "Congestion Point"),
        ({"period": "2024-05-14"}, "closed"),
        ({"expires": 0}, "Expiration"),
        ({"low": -1, "high": 5000}, "direction"),
        ({"low": 0, "high": 0}, "direction"),
    ]:
        assert reason in dso.ask(day.request(**change))
    assert dso.ask(first := day.request()) is None
    assert "Sequence" in dso.ask(day.request(conversation_id=first.conversation_id))
    assert dso.ask(day.request(start=1, revision=2, conversation_id=first.conversation_id)) is None
    assert [str(one.start) for one in day.run().site.flexibility.windows] == ["00:00:00"]


def test_a_message_with_another_key_gets_401_and_is_not_stored(day, dso):
    day.site(market={"dso_public_key": OUR_PUBLIC})
    with pytest.raises(Exception, match="HTTP 401"):
        dso.say(day.request())
    assert requests.post(dso.inbox, b"<!DOCTYPE a []><a/>", timeout=30).status_code == 400
    assert requests.post(dso.inbox, b" " * 5_000_001, timeout=30).status_code == 413
    assert not day.out.exists()


@pytest.mark.parametrize(
    "markup", [">" + "<a/>" * 200, "".join(f' a{n}=""' for n in range(200))], ids=range(2)
)
def test_an_envelope_full_of_markup_is_refused_before_the_parser_finds_it_cut_short(day, dso, markup):
    day.site()
    answer = requests.post(dso.inbox, f"<SignedMessage{markup}", timeout=30)
    assert answer.status_code == 400 and "one element with no children" in answer.text


@pytest.mark.parametrize("version", ["3.0.0", "3.1.0"])
def test_all_that_is_sent_fits_the_schema(day, dso, version):
    day.site(market={"version": version, "baseline_reference": (agreed := "é & co")})
    dso.baseline = agreed
    dso.versions, dso.contracts = {version}, {'<"&', None}
    dso.ask(day.request(contract_id='<"&'))
    dso.ask(day.request(expires=0))
    day.offer([(1, 1)]), day.offer()
    dso.ask(day.order(dso.all(uftp.FlexOffer)[-1]))
    dso.say(uftp.TestMessage())
    dso.await_one(uftp.TestMessageResponse)
    assert len({type(message) for message in dso.heard}) == 5
    if version == "3.1.0":
        day.site(
            DAY + timedelta(1), {"baseline_reference": agreed}, flexibility={"windows": [window(8, 9, "up")]}
        )
        day.offer()
    for content in dso.wire:
        require_valid(f"uftp/xsd-{version}/UFTP-agr.xsd", content)


def test_keys_are_made_and_a_bad_one_is_never_quoted(day, flexops, monkeypatch):
    made = flexops("uftp-key")
    assert b64decode(made.out)[32:] == b64decode(made.err.split()[-1])
    monkeypatch.setenv("FLEXOPS_UFTP_KEY", OUR_KEY[:-8])
    refused = flexops("inbox", day.folder, "--port", 0)
    assert refused.status == 2 and "private key" in refused.err and OUR_KEY[:20] not in refused.err
    file = day.folder / "site.yaml"
    file.write_text(file.read_text().replace(DSO_PUBLIC, OUR_KEY))
    with pytest.raises(InputError, match="must be a public key") as error:
        load_site(file)
    assert OUR_KEY[:20] not in str(error.value)


def test_a_window_that_uftp_cannot_carry_is_refused_with_its_line(day):
    day.site(flexibility={"windows": [window(8, 9, "up")]})
    file = day.folder / "site.yaml"
    file.write_text(file.read_text().replace("shape: flat", "shape: free"))
    with pytest.raises(InputError, match=r"line \d+.*Make it flat"):
        load_site(file)


def test_a_new_request_is_no_change_of_the_site_that_would_void_its_offers(day, dso):
    day.site()
    before = site_digest(day.run().site)
    dso.say(day.request())
    assert day.run().site.flexibility.windows and site_digest(day.run().site) == before
