"""The IEC 62325 documents of the mFRR energy market, as Fingrid lays them out."""

from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple
from zoneinfo import ZoneInfo

from flexops.core.direction import Direction
from flexops.core.time import DAY, HOUR, QUARTER
from flexops.core.wire import MOST_PAID_EUR_PER_KWH
from flexops.market.answers import Answer
from flexops.market.nordic.group import MOST_MW, BidDocument, GroupHour, Lot, derived_id
from flexops.market.transport import Rejected, quoted
from flexops.net.xml import Element, InvalidDocument, to_bytes
from flexops.site.markets import NordicMarket

ACKNOWLEDGEMENT, ACTIVATION = "Acknowledgement_MarketDocument", "Activation_MarketDocument"
ALLOCATION = "ReserveAllocationResult_MarketDocument"
TO_ANSWER = (ACTIVATION, ALLOCATION, "BidAvailability_MarketDocument")
FAILED_UNIT, OTHER_ERROR = "B59", "999"
CET = ZoneInfo("Europe/Stockholm")
_BIDS = "ReserveBid_MarketDocument"
_NAMESPACES = {
    _BIDS: "451-7:reservebiddocument",
    ACKNOWLEDGEMENT: "451-1:acknowledgementdocument",
    ACTIVATION: "451-7:activationdocument",
}
_NORDIC_AREA = "10Y1001A1001A91G"
_EIC, _MFRR, _BSP, _ALLOCATOR = "A01", "A47", "A46", "A34"
_FLOWS: dict[str, Direction] = {"A01": "up", "A02": "down"}
_SCHEDULED, _DIRECT, _RESPONSE = "A39", "A40", "A41"
_ACTIVATED, _UNAVAILABLE = "A07", "A11"
_SIDES, _REPEATED = ("sender", "receiver"), ("revisionNumber", "type", "createdDateTime")
_MOST_REVISIONS, _MOST_EUR_PER_MWH = 10**6, 1000 * MOST_PAID_EUR_PER_KWH


class Header(NamedTuple):
    id: str
    sender: str
    receiver: str


class BidRefusal(NamedTuple):
    code: str
    text: str


@dataclass(frozen=True)
class OrderedBid:
    """One bid in an activation, or in the report of it."""

    bid: str
    direction: Direction
    start: datetime
    end: datetime
    mw: Decimal
    resource: str | None
    price_eur_per_mwh: Decimal | None


@dataclass(frozen=True)
class Activation:
    is_direct: bool
    order: str
    revision: int
    bids: tuple[OrderedBid, ...]
    root: Element


def reserve_bids(market: NordicMarket, group: GroupHour, document: BidDocument) -> bytes:
    """An hour's bids. A document may hold none whose gate has closed."""
    starts = [start for start in group.starts if document.covers(start)]
    if len({start.astimezone(CET).date() for start in starts}) > 1:
        raise Rejected("The hour crosses midnight CET, which no document may. Check the site's timezone.")
    lots = [(lot, start) for start in starts for lot in document.lots if lot.start == start]
    return _written(
        _BIDS,
        market.version,
        _leaf("mRID", document.id),
        _leaf("revisionNumber", 1),
        _leaf("type", "A37"),
        _leaf("process.processType", _MFRR),
        *_party("sender", market.party, market.party_scheme, _BSP),
        *_party("receiver", market.operator, _EIC, _ALLOCATOR),
        _leaf("createdDateTime", _second(document.created)),
        _interval("reserveBid_Period.timeInterval", starts[0], group.hour + HOUR),
        _leaf("domain.mRID", market.area, _EIC),
        *_party("subject", market.party, market.party_scheme, _BSP),
        *(_bid(market, group.bid_id(lot), lot, start) for lot, start in lots),
    )


def _bid(market: NordicMarket, name: str, lot: Lot, start: datetime) -> Element:
    unit = "Measure_Unit.name" if market.version == "7.2" else "Measurement_Unit.name"
    point = _node(
        "Point",
        _leaf("position", 1),
        _leaf("quantity.quantity", lot.mw),
        _leaf("minimum_Quantity.quantity", 0),
        _leaf("energy_Price.amount", f"{lot.price_eur_per_mwh:.2f}"),
    )
    return _node(
        "Bid_TimeSeries",
        _leaf("mRID", name),
        _leaf("auction.mRID", "MFRR_ENERGY_ACTIVATION_MARKET"),
        _leaf("businessType", "B74"),
        _leaf("acquiring_Domain.mRID", _NORDIC_AREA, _EIC),
        _leaf("connecting_Domain.mRID", market.bidding_zone or market.area, _EIC),
        _leaf(f"quantity_{unit}", "MAW"),
        _leaf("currency_Unit.name", "EUR"),
        _leaf("divisible", "A01"),
        _node("status", _leaf("value", "A06")),
        _leaf("registeredResource.mRID", market.resource, market.resource_scheme),
        _leaf("flowDirection.direction", "A01" if lot.direction == "up" else "A02"),
        _leaf(f"energyPrice_{unit}", "MWH"),
        # Scheduled only: a direct activation runs on into the next hour, which was not priced.
        _leaf("standard_MarketProduct.marketProductType", "A05"),
        *([_leaf("mktPSRType.psrType", market.production_type)] if market.production_type else ()),
        _node(
            "Period", _interval("timeInterval", start, start + QUARTER), _leaf("resolution", "PT15M"), point
        ),
    )


def read_acknowledgement(root: Element) -> tuple[str, Answer]:
    """The document that it answers, and the answer."""
    codes = {_text(reason, "code") for reason in root.findall("Reason")}
    texts = dict.fromkeys(text.strip() for reason in root.iter("Reason") if (text := reason.findtext("text")))
    answer = Answer(
        id=quoted(_text(root, "mRID")),
        at=_instant(root, "createdDateTime"),
        accepted="A01" in codes and "A02" not in codes,
        reason=quoted("; ".join(texts or sorted(codes))),
    )
    return _text(root, "received_MarketDocument.mRID"), answer


def read_header(root: Element) -> Header:
    # The answers repeat these.
    for name in (*_REPEATED, *(f"{side}_MarketParticipant.marketRole.type" for side in _SIDES)):
        _text(root, name)
    return Header(_text(root, "mRID"), *(_text(root, f"{side}_MarketParticipant.mRID") for side in _SIDES))


def read_activation(root: Element) -> Activation:
    if (kind := _text(root, "type")) not in (_SCHEDULED, _DIRECT):
        raise InvalidDocument(f"Its type is {quoted(kind)}, which orders nothing.")
    bids: list[OrderedBid] = []
    for series in root.findall("TimeSeries"):
        if _text(series, "measurement_Unit.name") != "MAW" or len(series.findall("Period")) != 1:
            raise InvalidDocument("Each bid must be ordered in MAW, for one period.")
        _text(series, "marketObjectStatus.status")
        bids += _ordered(series, _text(series, "mRID"), is_priced=False)
    return Activation(
        is_direct=kind == _DIRECT,
        order=_text(root, "order_MarketDocument.mRID"),
        revision=int(_number(root, "order_MarketDocument.revisionNumber", 0, _MOST_REVISIONS)),
        bids=tuple(bids),
        root=root,
    )


def read_allocation(root: Element) -> list[OrderedBid]:
    """What was activated in a settlement period, and at what price."""
    bids: list[OrderedBid] = []
    for series in root.findall("TimeSeries"):
        units = _text(series, "quantity_Measurement_Unit.name"), _text(series, "currency_Unit.name")
        if units != ("MAW", "EUR"):
            raise InvalidDocument("Each bid must be reported in MAW and EUR.")
        bid = _text(series, "bid_Original_MarketDocument.bid_BidTimeSeries.mRID")
        bids += _ordered(series, bid, is_priced=True)
    return bids


def unavailable_bids(root: Element) -> Iterator[tuple[str, str]]:
    """Each with its reasons."""
    for series in root.findall("BidTimeSeries"):
        reasons = (reason.findtext("text") or _text(reason, "code") for reason in series.findall("Reason"))
        yield quoted(_text(series, "mRID")), quoted("; ".join(reasons))


def _ordered(series: Element, bid: str, *, is_priced: bool) -> Iterator[OrderedBid]:
    flow, resource = _text(series, "flowDirection.direction"), series.findtext("registeredResource.mRID")
    for period in series.findall("Period"):
        if flow not in _FLOWS or len(period.findall("Point")) != 1:
            raise InvalidDocument("Each bid must go up or down, with one point in a period.")
        start, end = (_instant(period, f"timeInterval/{edge}") for edge in ("start", "end"))
        price = (
            _number(period, "Point/energy_Price.amount", -_MOST_EUR_PER_MWH, _MOST_EUR_PER_MWH)
            if is_priced
            else None
        )
        mw = round(_number(period, "Point/quantity", 0, MOST_MW), 3)
        if mw and not timedelta() < end - start <= DAY:
            raise InvalidDocument("A period must end after its start, and within a day.")
        yield OrderedBid(bid, _FLOWS[flow], start, end, mw, resource and resource.strip(), price)


def acknowledgement(root: Element, now: datetime) -> bytes:
    """That a document was read. It commits to nothing."""
    repeated = ("mRID", "revisionNumber", "type", "process.processType", "createdDateTime")
    given = filter(root.findtext, repeated)
    return _written(
        ACKNOWLEDGEMENT,
        "8.1",
        _leaf("mRID", _answer_id("acknowledgement", root)),
        _leaf("createdDateTime", _second(now)),
        *_parties_swapped(root),
        *(_leaf(f"received_MarketDocument.{name}", _text(root, name)) for name in given),
        _node("Reason", _leaf("code", "A01")),
    )


def response(activation: Activation, refusals: Mapping[str, BidRefusal], now: datetime) -> bytes:
    """The order again, with each bid marked activated, or unavailable and why."""
    rest = [deepcopy(child) for child in activation.root]
    rest = rest[[child.tag for child in rest].index("createdDateTime") + 1 :]
    for series in (child for child in rest if child.tag == "TimeSeries"):
        for reason in series.findall("Reason"):
            series.remove(reason)
        if refusal := refusals.get(_text(series, "mRID")):
            series.append(_node("Reason", _leaf("code", refusal.code), _leaf("text", refusal.text)))
        for status in series.findall("marketObjectStatus.status"):
            status.text = _UNAVAILABLE if refusal else _ACTIVATED
    return _written(
        ACTIVATION,
        "6.2",
        _leaf("mRID", _answer_id("response", activation.root)),
        _leaf("revisionNumber", 1),
        _leaf("type", _RESPONSE),
        _leaf("process.processType", _MFRR),
        *_parties_swapped(activation.root),
        _leaf("createdDateTime", _second(now)),
        *rest,
    )


def _answer_id(kind: str, root: Element) -> str:
    revision = root.findtext("order_MarketDocument.revisionNumber") or _text(root, "revisionNumber")
    return derived_id(f"{kind} {_text(root, 'mRID')} {revision.strip()}")


def _parties_swapped(root: Element) -> Iterable[Element]:
    for ours, theirs in (("sender", "receiver"), ("receiver", "sender")):
        for part in ("mRID", "marketRole.type"):
            for given in root.findall(f"{theirs}_MarketParticipant.{part}"):
                yield _leaf(f"{ours}_MarketParticipant.{part}", given.text, given.get("codingScheme"))


def _written(kind: str, version: str, *children: Element) -> bytes:
    root = _node(kind, *children)
    root.set("xmlns", f"urn:iec62325.351:tc57wg16:{_NAMESPACES[kind]}:{version.replace('.', ':')}")
    return to_bytes(root)


def _node(tag: str, *children: Element) -> Element:
    node = Element(tag)
    node.extend(children)
    return node


def _leaf(tag: str, value: object, scheme: str | None = None) -> Element:
    leaf = Element(tag, {"codingScheme": scheme} if scheme else {})
    leaf.text = str(value)
    return leaf


def _party(side: str, code: str, scheme: str, role: str) -> tuple[Element, Element]:
    name = f"{side}_MarketParticipant"
    return _leaf(f"{name}.mRID", code, scheme), _leaf(f"{name}.marketRole.type", role)


def _interval(tag: str, start: datetime, end: datetime) -> Element:
    return _node(tag, _leaf("start", f"{start:%Y-%m-%dT%H:%MZ}"), _leaf("end", f"{end:%Y-%m-%dT%H:%MZ}"))


def _second(at: datetime) -> str:
    return f"{at.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def _text(node: Element, path: str) -> str:
    if not (text := (node.findtext(path) or "").strip()):
        raise InvalidDocument(f"{node.tag} has no {path}.")
    return text


def _instant(node: Element, path: str) -> datetime:
    try:
        if (at := datetime.fromisoformat(_text(node, path))).tzinfo:
            return at.astimezone(UTC)
    except (ValueError, OverflowError):
        pass
    raise InvalidDocument(f"{path} is no time in UTC.")


def _number(node: Element, path: str, least: int, most: int) -> Decimal:
    try:
        if least <= (number := Decimal(_text(node, path))) <= most:
            return number
    except ArithmeticError:
        pass
    raise InvalidDocument(
        f"{path} is {quoted(_text(node, path)[:40])}, but it must be a number from {least} to {most}."
    )
