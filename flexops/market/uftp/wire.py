"""UFTP's messages, signed and read.

The package gives the message types and their XML. Its clients and services are not used: they cannot
stop at a gate, and they answer 200 before a message is stored.
"""

import os
from base64 import b64decode, b64encode
from dataclasses import dataclass, field
from datetime import datetime
from itertools import accumulate
from typing import Any, Self
from uuid import uuid4

import shapeshifter_uftp as uftp
from nacl.bindings import crypto_sign, crypto_sign_keypair, crypto_sign_open, crypto_sign_seed_keypair
from nacl.exceptions import CryptoError
from shapeshifter_uftp.transport import to_xml
from xsdata.formats.dataclass.parsers import XmlParser
from xsdata.formats.dataclass.parsers.config import ParserConfig
from xsdata.models.datatype import XmlDate, XmlDuration

from flexops.core.errors import InputError
from flexops.core.time import Horizon
from flexops.market.transport import quoted
from flexops.market.uftp.endpoint import Endpoint
from flexops.market.uftp.records import Option, Stamp, StoredOffer
from flexops.market.uftp.terms import ISP
from flexops.net.xml import InvalidDocument, parse
from flexops.site.markets import UftpMarket

_MOST_MARKUP = 100
"""Tags and attributes of an envelope, together."""


def new_keys() -> tuple[str, str]:
    """A private key and its public key, in base64."""
    public, private = crypto_sign_keypair()
    return b64encode(private).decode(), b64encode(public).decode()


def new_stamp(at: datetime, conversation: str | None = None) -> Stamp:
    return Stamp(id=str(uuid4()), conversation=conversation or str(uuid4()), at=at)


@dataclass(frozen=True)
class DsoConnection:
    """Signs our messages to one DSO, and knows where they go."""

    market: UftpMarket
    key: bytes = field(repr=False)
    endpoint: Endpoint

    @classmethod
    def to(cls, market: UftpMarket) -> Self:
        try:
            key = b64decode(os.environ.get(market.key_env, "").strip(), validate=True)
        except ValueError:
            key = b""
        if len(key) != 64 or crypto_sign_seed_keypair(key[:32])[1] != key:
            raise InputError(
                f"{market.destination} needs a private key, but the variable that key_env names holds none. "
                "Set it in the environment; `flexops uftp-key` makes one."
            )
        return cls(market, key, Endpoint.of(market))

    def signed(self, message: Any, stamp: Stamp) -> bytes:
        """The SignedMessage. The same stamp gives the same bytes."""
        market = self.market
        message.version, message.time_stamp = market.version, stamp.at.isoformat(timespec="milliseconds")
        message.sender_domain, message.recipient_domain = market.domain, market.dso_domain
        message.message_id, message.conversation_id = stamp.id, stamp.conversation
        body = crypto_sign(to_xml(message).encode(), self.key)
        envelope = uftp.SignedMessage(sender_domain=market.domain, sender_role=uftp.UsefRole.AGR, body=body)
        return str(to_xml(envelope)).encode()

    def offer(self, offer: StoredOffer, quarters: Horizon) -> bytes:
        terms, request = offer.terms, offer.terms.request
        first = isp_numbers(quarters, terms.start, terms.end)[0]
        message = uftp.FlexOffer(
            isp_duration=XmlDuration("PT15M"),
            time_zone=quarters.zone.key,
            period=XmlDate.from_date(quarters.local[0].date()),
            congestion_point=self.market.congestion_point,
            expiration_date_time=terms.expires.isoformat(),
            flex_request_message_id=request and request.id,
            contract_id=terms.contract,
            baseline_reference=terms.baseline_reference,
            unsolicited=request is None,
            offer_options=[_option(option, first) for option in terms.options],
        )
        # 3.0.0 has no such attribute, but the package builds no offer without it.
        if self.market.version == "3.0.0":
            message.unsolicited = None
        return self.signed(message, offer.stamp)

    def revocation(self, offer: StoredOffer) -> bytes:
        assert offer.revocation
        return self.signed(uftp.FlexOfferRevocation(flex_offer_message_id=offer.stamp.id), offer.revocation)


def _option(option: Option, first_isp: int) -> Any:
    starts = accumulate((span.isps for span in option.spans), initial=first_isp)
    isps = [
        uftp.FlexOfferOptionISP(power=span.watts, start=start, duration=span.isps)
        for span, start in zip(option.spans, starts, strict=False)
    ]
    made = uftp.FlexOfferOption(option_reference=option.reference, price=option.price_eur, isps=isps)
    # The package pads it to four decimals, and a DSO may count them.
    made.price = option.price_eur
    return made


def isp_numbers(quarters: Horizon, start: datetime, end: datetime) -> range:
    """ISPs count elapsed time from 1 at midnight, so a day has 92, 96 or 100."""
    return range((start - quarters.start) // ISP + 1, (end - quarters.start) // ISP + 1)


def verified(body: bytes, market: UftpMarket) -> bytes | None:
    """The XML inside, if the market's DSO signed it."""
    try:
        return crypto_sign_open(body, b64decode(market.dso_public_key.removeprefix("cs1."))[:32])
    except CryptoError:
        return None


def read_envelope(content: bytes) -> Any:
    """Anyone may have sent it, so what has far more markup than its one element is not even parsed."""
    is_plain = content.count(b"<") + content.count(b"=") <= _MOST_MARKUP
    if not (is_plain and isinstance(envelope := read(content), uftp.SignedMessage)):
        raise InvalidDocument("It is no SignedMessage, which is one element with no children.")
    return envelope


def read(content: bytes) -> Any:
    name = parse(content).tag.replace("-", "")
    kind = getattr(uftp, name, None)
    if not (isinstance(kind, type) and issubclass(kind, uftp.PayloadMessage | uftp.SignedMessage)):
        raise InvalidDocument(f"{quoted(name)} is no UFTP message.")
    try:
        return XmlParser(config=ParserConfig(fail_on_converter_warnings=True)).from_bytes(content, kind)
    except (ValueError, TypeError, ArithmeticError, SyntaxError) as error:
        raise InvalidDocument(f"It is no valid {name}: {quoted(str(error))}") from None
