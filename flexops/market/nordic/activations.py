"""Answering the operator's orders and reports. What is owed is on the disk before any answer leaves.

The operator holds a BSP to every order, whatever it answers and however late. So each one is stored.
"""

import logging
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal

from flexops.core.time import QUARTER, quarter_of
from flexops.market.nordic import documents
from flexops.market.nordic.documents import Activation, BidRefusal, OrderedBid
from flexops.market.nordic.exchange import Exchange, Outgoing
from flexops.market.nordic.group import ConfirmedActivation, GroupHour, Lot, Unmet, derived_id, nearest_shares
from flexops.market.transport import quoted
from flexops.net.xml import Element, InvalidDocument
from flexops.site.markets import NordicMarket

log = logging.getLogger("flexops.inbox")


def answer_operator(
    exchange: Exchange,
    markets: Collection[NordicMarket],
    now: Callable[[], datetime],
    on_ordered: Callable[[str], object],
) -> None:
    """`on_ordered` is given the name of each site that has something else to deliver, or to hear of."""

    def answer(root: Element) -> None:
        header = documents.read_header(root)
        parties = header.sender, header.receiver
        if not (resources := {one.resource for one in markets if (one.operator, one.party) == parties}):
            raise InvalidDocument("It is not from the operator to the party that the sites name.")
        name = f"{now():%Y%m%dT%H%M%S}-{derived_id(header.id)}"
        orders = _Orders(exchange, header.receiver, resources.pop() if len(resources) == 1 else None, set())

        def publish(kind: Outgoing, content: bytes) -> None:
            exchange.publish(kind, f"{name}-{kind}", content)

        if root.tag == documents.ACTIVATION:
            activation = documents.read_activation(root)
            refusals = {
                bid.bid: why for bid in activation.bids if (why := orders.take(activation, bid, now()))
            }
            publish("acknowledgement", documents.acknowledgement(root, now()))
            publish("response", documents.response(activation, refusals, now()))
            for site in sorted(orders.sites):
                on_ordered(site)
        elif root.tag == documents.ALLOCATION:
            for allocated in documents.read_allocation(root):
                orders.price(allocated, header.id)
            publish("allocation-ack", documents.acknowledgement(root, now()))
        else:
            for bid, cause in documents.unavailable_bids(root):
                log.warning("The operator had set bid %s unavailable: %s", bid, cause)
            publish("availability-ack", documents.acknowledgement(root, now()))

    if exchange.collect(answer):
        groups = (record.read() for at in (now(), now() + QUARTER) for record in exchange.groups(at))
        for site in sorted(_sites_of(groups)):
            on_ordered(site)


def _sites_of(groups: Iterable[GroupHour | None]) -> set[str]:
    return {stake.book.site for group in groups if group for stake in group.stakes}


@dataclass(frozen=True)
class _Orders:
    exchange: Exchange
    party: str
    only_resource: str | None
    """None if the party has several."""
    sites: set[str]
    """Those that the orders so far concern."""

    def take(self, activation: Activation, ordered: OrderedBid, now: datetime) -> BidRefusal | None:
        """Store it, and say why it cannot be met, if it cannot."""
        refusal: BidRefusal | None = BidRefusal(
            documents.OTHER_ERROR, "no such bid stands for that quarter-hour"
        )
        if activation.is_direct or ordered.end - ordered.start != QUARTER:
            refusal = BidRefusal(documents.FAILED_UNIT, "only scheduled activation was offered")
        else:
            for record in self.exchange.groups(ordered.start):
                with record.locked():
                    if (group := record.read()) and (lot := self._lot(group, ordered)):
                        known = group.calls.get(ordered.bid)
                        refusal = self._call(group, lot, activation, ordered, now)
                        record.write(group)
                        is_repeat = known == group.calls[ordered.bid]
                        unmet = self.exchange.unmet_of(ordered.bid, ordered.start)
                        was_unmet = (noted := unmet.read()) is not None and noted.order == activation.order
                        if not refusal and now >= ordered.end and (was_unmet or not is_repeat):
                            refusal = BidRefusal(
                                documents.OTHER_ERROR, "it was read only after its quarter-hour"
                            )
                        elif not refusal and was_unmet and not is_repeat:
                            unmet.file.unlink()
                        break
        is_billed = self._demand(ordered, activation.order, activation.revision)
        # Nothing is owed for 0 MW, which is how an operator tests the line.
        if not (refusal and ordered.mw):
            return None
        self._note_unmet(ordered, refusal.text, is_billed, activation.order)
        return refusal

    def price(self, allocated: OrderedBid, document: str) -> None:
        """The report is what the operator settles on, even if its order never came."""
        cause: str | None = "no such bid stands for that quarter-hour"
        for record in self.exchange.groups(allocated.start):
            with record.locked():
                if (group := record.read()) and (lot := self._lot(group, allocated)):
                    call = group.calls.get(allocated.bid)
                    group.allocations[allocated.bid] = ConfirmedActivation(
                        order=document,
                        revision=1,
                        start=allocated.start,
                        mw=min(allocated.mw, lot.mw),
                        lot=lot,
                        price_eur_per_mwh=allocated.price_eur_per_mwh,
                        is_unheard=not call or call.is_unheard,
                    )
                    record.write(group)
                    beyond = f"the bid is for {lot.mw} MW"
                    cause = beyond if allocated.mw > lot.mw else None if call else "only its report came"
                    break
        is_billed = self._demand(allocated, f"report {allocated.start.isoformat()}", 1)
        noted = self.exchange.unmet_of(allocated.bid, allocated.start).read()
        # A report may name the group that its order left out.
        if cause and allocated.mw and (not noted or (noted.is_in_no_bill and is_billed)):
            self._note_unmet(allocated, cause, is_billed)

    def _demand(self, ordered: OrderedBid, order: str, revision: int) -> bool:
        """Charge it to its bid's sites or else to its group's, and say whether there are any.

        The whole energy counts in its first quarter-hour.
        """
        start, name = quarter_of(ordered.start), f"{ordered.direction} {ordered.bid}"
        mw = round(ordered.mw * Decimal((ordered.end - ordered.start) / QUARTER), 3)
        resource, answers = ordered.resource or self.only_resource, self.exchange.answers
        records = self.exchange.groups(start, ordered.resource) or self.exchange.groups(start, resource)
        for record in records:
            with record.locked():
                if not (
                    group := record.read() or (resource and GroupHour.empty(self.party, resource, start))
                ):
                    continue
                known = group.demands.get(name, {})
                first = next(iter(known.values()), None)
                lot = first.lot if first else self._lot(group, replace(ordered, start=start))
                if not lot and mw and len(records) == 1:
                    lot = group.answerable(answers, start, ordered.direction)
                    if not lot and resource:
                        hours = self.exchange.nearest_hours(record, start)
                        lot = nearest_shares(hours, answers, start, ordered.direction)
                        self.sites.update(lot.watts if lot else ())
                if not lot:
                    continue
                if order not in known or known[order].revision <= revision:
                    known[order] = ConfirmedActivation(
                        order=order,
                        revision=revision,
                        start=first.start if first else start,
                        mw=mw,
                        lot=lot,
                        price_eur_per_mwh=ordered.price_eur_per_mwh,
                        is_unheard=True,
                    )
                    group.demands[name] = known
                    record.write(group)
                return True
        unmet, is_report = self.exchange.unmet_of(ordered.bid, start), ordered.price_eur_per_mwh is not None
        if not mw and (noted := unmet.read()) and (is_report or noted.order == order):
            unmet.file.unlink()
        return False

    def _lot(self, group: GroupHour, ordered: OrderedBid) -> Lot | None:
        """By the latest document or, if that has no answer and may never have arrived, by one before it."""
        if known := group.calls.get(ordered.bid):
            is_same = (known.start, known.lot.direction) == (ordered.start, ordered.direction)
            return known.lot if is_same else None
        lots = [
            lot
            for document in reversed(group.standing(self.exchange.answers, ordered.start))
            for lot in document.lots_in([ordered.start])
            if group.bid_id(lot) == ordered.bid and lot.direction == ordered.direction
        ]
        return next((lot for lot in lots if lot.mw >= ordered.mw), lots[0] if lots else None)

    def _call(
        self, group: GroupHour, lot: Lot, activation: Activation, ordered: OrderedBid, now: datetime
    ) -> BidRefusal | None:
        known = group.calls.get(ordered.bid)
        if known and known.order != activation.order:
            return BidRefusal(documents.FAILED_UNIT, "another order has activated it")
        if not known or known.revision < activation.revision:
            order, revision, mw = activation.order, activation.revision, min(ordered.mw, lot.mw)
            is_unheard = known.is_unheard if known else now >= ordered.end
            group.calls[ordered.bid] = ConfirmedActivation(
                order=order, revision=revision, start=ordered.start, mw=mw, lot=lot, is_unheard=is_unheard
            )
        self.sites.update(lot.watts)
        if ordered.mw > lot.mw:
            return BidRefusal(
                documents.FAILED_UNIT, f"the bid is for {lot.mw} MW, and only that is delivered"
            )
        return None

    def _note_unmet(self, ordered: OrderedBid, cause: str, is_billed: bool, order: str | None = None) -> None:
        unmet = Unmet(
            order=order,
            resource=ordered.resource,
            direction=ordered.direction,
            start=ordered.start,
            mw=ordered.mw,
            cause=cause,
            is_in_no_bill=not is_billed,
        )
        log.error("Bid %s: %s", quoted(ordered.bid), unmet.message)
        self.exchange.note_unmet(ordered.bid, unmet)
        groups = (record.read() for record in self.exchange.groups(ordered.start, ordered.resource))
        self.sites.update(_sites_of(groups))
