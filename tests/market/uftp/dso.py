"""A DSO on loopback: the package's own service, which holds what it receives to `rules`."""

import time
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

from flexops.core.basis import Mode
from flexops.core.retrying import wait_until
from flexops.core.time import Clock
from flexops.pipeline.trade import submit
from flexops.products.curves import curve_book, curve_offer, offers_frame
from flexops.site.file import load_site
from flexops.store.parquet import schema
from tests.market.uftp import rules
from tests.runs import runs
from tests.sites import DAY, battery, fields, home, write_site

uftp = pytest.importorskip("shapeshifter_uftp")
wire = pytest.importorskip("flexops.market.uftp.wire")

POINT, MINUTE = "ean.871685900012636543", timedelta(minutes=1)
(OUR_KEY, OUR_PUBLIC), (DSO_KEY, DSO_PUBLIC) = wire.new_keys(), wire.new_keys()
STEPS = [(0.1, 2.0), (0.25, 5.001)]
_SIGNATURE_BYTES = 64


def keep(self, message):
    self.heard.append(message)


Listener = type(
    "Listener",
    (uftp.ShapeshifterDsoService,),
    dict.fromkeys(uftp.ShapeshifterDsoService.__abstractmethods__, keep),
)


class Dso(Listener):
    """Of an offer that breaks no rule, `verdict` gives None to accept it, a reason, or "silence"."""

    point = POINT

    def reset(self):
        self.heard, self.said, self.wire, self.faults = [], [], [], []
        self.texts, self.accepted, self.verdict = {}, set(), lambda _: None
        self.versions, self.contracts, self.baseline = {"3.0.0", "3.1.0"}, {None}, None

    def _receive_message(self, message: uftp.SignedMessage):
        self.wire += [uftp.transport.to_xml(message).encode(), message.body[_SIGNATURE_BYTES:]]
        return super()._receive_message(message)

    def _process_message(self, message, sender_role):
        text = next(one for one in self.wire[::-1] if f' MessageID="{message.message_id}"'.encode() in one)
        faults = rules.of_any(self, message, text)
        if isinstance(message, uftp.FlexOffer):
            faults += rules.of_offer(self, message, text)
        elif isinstance(message, uftp.FlexOfferRevocation):
            faults += rules.of_revocation(self, message)
        elif isinstance(message, uftp.FlexRequestResponse):
            faults += rules.of_response(self, message, message.flex_request_message_id)
        elif isinstance(message, uftp.FlexOrderResponse):
            faults += rules.of_response(self, message, message.flex_order_message_id)
        self.faults += faults
        keep(self, message)
        reason = "; ".join(faults) or (isinstance(message, uftp.FlexOffer) and self.verdict(message))
        if isinstance(message, uftp.FlexOffer | uftp.FlexOfferRevocation) and reason != "silence":
            self.respond(message, reason)

    def in_conversation(self, message, earlier_id):
        wanted = (earlier_id, message.conversation_id)
        return next((m for m in self.said + self.heard if (m.message_id, m.conversation_id) == wanted), None)

    def respond(self, message, reason=None):
        result = uftp.AcceptedRejected("Rejected" if reason else "Accepted")
        verdict = {"result": result, "rejection_reason": reason or None}
        if not reason:
            self.accepted.add(message.message_id)
        if isinstance(message, uftp.FlexOffer):
            response = uftp.FlexOfferResponse(flex_offer_message_id=message.message_id, **verdict)
        else:
            response = uftp.FlexOfferRevocationResponse(
                flex_offer_revocation_message_id=message.message_id, **verdict
            )
        response.conversation_id = message.conversation_id
        self.say(response)

    def say(self, message):
        message.time_stamp = message.time_stamp or self.now.isoformat()
        self.said.append(message)
        self.agr_client("agr.test")._send_message(message)
        return message

    def all(self, kind):
        return [message for message in self.heard if isinstance(message, kind)]

    def await_one(self, kind, count=1):
        assert wait_until(lambda: len(self.all(kind)) >= count, time.monotonic() + 30)
        return self.all(kind)[count - 1]

    def ask(self, message):
        """The reason of the rejection, or None."""
        kind = getattr(uftp, f"{type(message).__name__}Response")
        before = len(self.all(kind))
        self.say(message)
        response = self.await_one(kind, before + 1)
        assert (response.result == "Rejected") == bool(response.rejection_reason)
        return response.rejection_reason


def requested(start, duration, low, high):
    return uftp.FlexRequestISP(
        disposition="Requested", min_power=low, max_power=high, start=start, duration=duration
    )


class Trade:
    """One site's day with the DSO."""

    def __init__(self, folder, dso):
        self.folder, self.out, self.dso = folder / "site", folder / "out", dso

    def site(self, day=DAY, market=(), member=None, series=(), **top):
        names = {"domain": "agr.test", "dso_domain": "dso.test", "congestion_point": POINT}
        market = {"type": "uftp", "url": self.dso.url, "dso_public_key": DSO_PUBLIC} | names | dict(market)
        member = member or home(battery(wear_eur_per_kwh=0.11), load_kw=6)
        site = fields(member, **{"timezone": rules.ZONE, "market": market} | top)
        write_site(self.folder, site, day, **dict(series))
        self.day, self.dso.now = day, load_site(self.folder).planning_time(day)

    def run(self, at=None):
        at = at or self.dso.now
        shift = (at - datetime.now(UTC)).total_seconds()
        return runs(self.folder, self.out, Mode.LIVE).at(self.day, at, Clock(shift))

    def hour(self, number):
        return rules.midnight(self.day) + timedelta(hours=number)

    def heading(self, **more):
        place = {"time_zone": rules.ZONE, "period": str(self.day), "congestion_point": POINT}
        return {"isp_duration": "PT15M"} | place | more

    def request(self, start=73, duration=4, low=-9000, high=-1000, expires=120, **more):
        until = (self.dso.now + expires * MINUTE).isoformat()
        isps = [requested(start, duration, low, high)]
        return uftp.FlexRequest(
            **self.heading(**{"revision": 1, "isps": isps} | more), expiration_date_time=until
        )

    def order(self, offer, step=-1, watts=None, **more):
        option = offer.offer_options[step]
        isps = [
            uftp.FlexOrderISP(power=watts or isp.power, start=isp.start, duration=isp.duration)
            for isp in option.isps
        ]
        terms = {"price": option.price, "currency": "EUR", "option_reference": option.option_reference}
        place = {"flex_offer_message_id": offer.message_id, "conversation_id": offer.conversation_id}
        return uftp.FlexOrder(**self.heading(**terms | place | more), isps=isps, order_reference="1")

    def buy(self):
        """Order the last offer, as the rules let a DSO."""
        order = self.order(offer := self.dso.all(uftp.FlexOffer)[-1])
        assert rules.of_order(order, offer) == []
        assert self.dso.ask(order) is None

    def offer(self, steps=STEPS, groups=()):
        """Send this curve for every window, with no planning."""
        run = self.run()
        horizon = run.site.horizon(self.day)
        offers = [curve_offer(one, steps, horizon) for one in run.site.flexibility.windows]
        baseline = pl.DataFrame({"net_kw": [6.0] * len(horizon)})
        rows = offers_frame(offers, dict(groups)) if steps else pl.DataFrame(schema=schema("offers"))
        book = curve_book(run.site, self.day, baseline, rows)
        return submit(run, book, run.site.gate(self.day))

    def options(self, number=-1):
        """Each as its start, duration and power, and its price."""
        options = self.dso.all(uftp.FlexOffer)[number].offer_options
        return [([(i.start, i.duration, i.power) for i in one.isps], float(one.price)) for one in options]
