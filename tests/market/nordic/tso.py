"""An operator behind the exchange folder, which holds bid documents to Fingrid's rules."""

from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from threading import Event, Thread
from uuid import uuid4
from xml.etree import ElementTree

PARTY, FINGRID = "44X-00000000001A", "10X1001A1001A264"
ENERGINET, STATNETT = "10X1001A1001A248", "10X1001A1001A38Y"
HEADER = f"""<mRID>{{id}}</mRID><revisionNumber>1</revisionNumber><type>{{kind}}</type>
<sender_MarketParticipant.mRID codingScheme="A01">{FINGRID}</sender_MarketParticipant.mRID>
<sender_MarketParticipant.marketRole.type>A04</sender_MarketParticipant.marketRole.type>
<receiver_MarketParticipant.mRID codingScheme="A01">{PARTY}</receiver_MarketParticipant.mRID>
<receiver_MarketParticipant.marketRole.type>A46</receiver_MarketParticipant.marketRole.type>
<createdDateTime>2024-05-15T12:07:30Z</createdDateTime>"""
QUARTER = "<timeInterval><start>2024-05-15T12:15Z</start><end>2024-05-15T12:30Z</end></timeInterval>"
ACK = """<Acknowledgement_MarketDocument><mRID>{}</mRID><createdDateTime>{}</createdDateTime>
<received_MarketDocument.mRID>{}</received_MarketDocument.mRID>
<Reason><code>{}</code><text>Because</text></Reason></Acknowledgement_MarketDocument>"""
ORDER = f"""<Activation_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-7:activationdocument:6:2">{HEADER}
<order_MarketDocument.mRID>{{order}}</order_MarketDocument.mRID>
<order_MarketDocument.revisionNumber>{{revision}}</order_MarketDocument.revisionNumber>
<TimeSeries><mRID>{{bid}}</mRID><measurement_Unit.name>MAW</measurement_Unit.name>
<flowDirection.direction>A01</flowDirection.direction><marketObjectStatus.status>A10</marketObjectStatus.status>
<Period>{QUARTER}<Point><position>1</position><quantity>{{mw}}</quantity></Point></Period></TimeSeries>
</Activation_MarketDocument>"""
ALLOCATION = f"""<ReserveAllocationResult_MarketDocument>{HEADER}<TimeSeries>
<bid_Original_MarketDocument.bid_BidTimeSeries.mRID>{{bid}}</bid_Original_MarketDocument.bid_BidTimeSeries.mRID>
<quantity_Measurement_Unit.name>MAW</quantity_Measurement_Unit.name><currency_Unit.name>EUR</currency_Unit.name>
<flowDirection.direction>A01</flowDirection.direction><Period>{QUARTER}
<Point><quantity>{{mw}}</quantity><energy_Price.amount>{{price}}</energy_Price.amount></Point></Period>
</TimeSeries></ReserveAllocationResult_MarketDocument>"""


def breaks_national_rule(root):
    """Energinet wants a production type. Statnett wants 10 MW, but for one bid of 5 to 9 in each ladder."""
    receiver, bids = root.findtext("{*}receiver_MarketParticipant.mRID"), root.findall("{*}Bid_TimeSeries")
    if receiver == ENERGINET:
        return any(bid.findtext("{*}mktPSRType.psrType") not in ("B16", "B18", "B19", "B20") for bid in bids)
    small = [(start, flow, mw) for _, (start, flow, mw, _) in map(Operator._bid, bids) if 0 < mw < 10]
    has_too_many = len({bid[:2] for bid in small}) < len(small)
    return receiver == STATNETT and (has_too_many or any(mw < 5 for *_, mw in small))


class Operator:
    def __init__(self, folder):
        self.folder, self.bids, self.answers = folder, {}, []

    def put(self, text):
        (draft := self.folder / "draft").write_text(text)
        draft.rename(self.folder / "in" / f"{uuid4()}.xml")

    def take(self):
        for file in sorted(self.folder.glob("out/*.xml")):
            root = ElementTree.parse(file).getroot()
            file.unlink()
            if "ReserveBid" not in root.tag:
                self.answers.append(file.stem.partition("-")[2][37:])
                continue
            now, bids = datetime.now(UTC), dict(map(self._bid, root.iterfind("{*}Bid_TimeSeries")))
            # One bad bid rejects the whole document.
            is_valid = all(
                now < start - timedelta(minutes=45)
                and mw % 1 == price * 100 % 1 == 0
                and abs(price) <= 10_000
                for start, _, mw, price in bids.values()
            )
            self.bids |= bids if is_valid else {}
            self.put(
                ACK.format(uuid4(), now.isoformat(), root.findtext("{*}mRID"), "A01" if is_valid else "A02")
            )

    @staticmethod
    def _bid(series):
        paths = ("start", "flowDirection.direction", "quantity.quantity", "energy_Price.amount")
        start, flow, mw, price = (series.findtext(f".//{{*}}{path}") for path in paths)
        return series.findtext("{*}mRID"), (datetime.fromisoformat(start), flow, Decimal(mw), Decimal(price))


@contextmanager
def operating(folder):
    operator, stop = Operator(folder), Event()

    def operate():
        while not stop.wait(0.02):
            operator.take()

    (thread := Thread(target=operate)).start()
    try:
        yield operator
    finally:
        stop.set()
        thread.join()
