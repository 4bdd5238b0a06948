"""Whether a FlexRequest or a FlexOrder is accepted, and what it then means."""

from collections.abc import Iterator
from datetime import date, datetime
from decimal import Decimal
from itertools import groupby
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from flexops.core.direction import Direction
from flexops.core.orders import Order
from flexops.core.time import DAY, Horizon
from flexops.core.wire import MOST_PAID_EUR_PER_KWH
from flexops.market.answers import Answers
from flexops.market.uftp import records
from flexops.market.uftp.terms import ISP, WATT_ISPS_PER_KWH
from flexops.market.uftp.wire import isp_numbers, new_stamp
from flexops.site.markets import UftpMarket
from flexops.site.schema import Site

_FURTHEST = 366 * DAY
# A request may state any integer for "as much as you have".
_MOST_WATTS = 10**12


class MessageRejected(Exception):
    """Its text is the RejectionReason."""


def day_of(message: Any, site: Site, now: datetime) -> date:
    """The delivery day, if the message counts its ISPs as the site does."""
    try:
        day: date = message.period.to_date()
    except ValueError:
        raise MessageRejected("Period Out Of Bounds") from None
    if not -DAY <= day - now.date() <= _FURTHEST:
        raise MessageRejected("Period Out Of Bounds")
    if str(message.isp_duration) != "PT15M":
        raise MessageRejected("ISP Duration Rejected")
    try:
        theirs, ours = Horizon.of_day(day, ZoneInfo(message.time_zone), 15), site.quarters(day)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise MessageRejected("TimeZone Rejected") from None
    if (theirs.start, theirs.end) != (ours.start, ours.end):
        raise MessageRejected("TimeZone Rejected")
    return day


def take_request(
    message: Any, day_record: records.DayMessages, site: Site, market: UftpMarket, day: date, now: datetime
) -> None:
    if any(known.id == message.message_id for known in day_record.requests):
        return
    if now >= site.gate(day):
        raise MessageRejected(f"Period Out Of Bounds: offers for it closed at {site.gate(day).isoformat()}")
    if not (expires := instant_of(message.expiration_date_time)) or expires <= now:
        raise MessageRejected("Expiration DateTime Out Of Bounds")
    earlier = [
        known.revision for known in day_record.requests if known.conversation == message.conversation_id
    ]
    if earlier and message.revision <= max(earlier):
        raise MessageRejected("Subordinate Sequence Number")
    needs = _needs(message, site.quarters(day), market.power == "limit")
    # A revision that asks for nothing withdraws the request.
    if not needs and not earlier:
        raise MessageRejected("Requested Power discrepancy: no requested ISP has a direction")
    day_record.requests.append(
        records.Request(
            id=message.message_id,
            conversation=message.conversation_id,
            revision=message.revision,
            contract=message.contract_id,
            received_at=now,
            expires=expires,
            needs=needs,
        )
    )


def take_order(
    message: Any, day_record: records.DayMessages, answers: Answers, quarters: Horizon, now: datetime
) -> list[records.StoredOffer]:
    """Take exactly what was offered, at no less than its price. Gives the offers that this revokes."""
    offer = day_record.offers[message.flex_offer_message_id.lower()]
    if offer.order_id != message.message_id:
        if offer.order_id:
            raise MessageRejected("The offer has already been ordered")
        if offer.revocation or answers.refused(offer.stamp.id):
            raise MessageRejected("Reference Message Revoked")
        if now >= offer.terms.expires:
            raise MessageRejected("Reference Message Expired")
        option = _ordered_option(message, offer.terms, quarters)
        offer.order_id = message.message_id
        offer.orders = tuple(_orders(offer.terms, option, float(message.price)))
        offer.limits = option.spans if offer.terms.baseline_watts else ()
    rivals = [
        other
        for other in day_record.offers.values()
        if other is not offer and offer.group and other.group == offer.group
        if other.stamp.id in day_record.rounds[-1].offers and not answers.refused(other.stamp.id)
    ]
    for rival in rivals:
        rival.revocation = rival.revocation or new_stamp(now, rival.stamp.conversation)
    return rivals


def instant_of(text: str | None) -> datetime | None:
    try:
        at = datetime.fromisoformat(text or "")
    except ValueError:
        return None
    return at if at.tzinfo and 1 < at.year < 9999 else None


def _ordered_option(message: Any, terms: records.Terms, quarters: Horizon) -> records.Option:
    def binding(watts: dict[int, int]) -> dict[int, int]:
        """A change of 0 asks for nothing, but a limit of 0 does."""
        return {number: power for number, power in watts.items() if power or terms.baseline_watts}

    ordered = binding({number: isp.power for number, isp in _isps(message, quarters).items()})
    numbers = isp_numbers(quarters, terms.start, terms.end)
    offered = (
        (one, dict(zip(numbers, records.watts_by_isp(one.spans), strict=True))) for one in terms.options
    )
    option = next((one for one, watts in offered if binding(watts) == ordered), None)
    if not option or message.option_reference not in (None, "", option.reference):
        raise MessageRejected("Power Mismatch: the ISPs are not those of the option")
    if message.activation_factor != 1:
        raise MessageRejected("ActivationFactor must be 1")
    kwh = sum(terms.changes_watts(option.spans)) / WATT_ISPS_PER_KWH
    most_eur = max(option.price_eur, Decimal(MOST_PAID_EUR_PER_KWH * kwh))
    if (
        message.currency != "EUR"
        or not message.price.is_finite()
        or not option.price_eur <= message.price <= most_eur
    ):
        raise MessageRejected(f"Price Mismatch: the option costs {option.price_eur} EUR")
    return option


def _orders(terms: records.Terms, option: records.Option, price_eur: float) -> Iterator[Order]:
    """The price is spread over the energy, so that delivering all of it earns exactly that."""
    changes_watts, end = terms.changes_watts(option.spans), terms.start
    for watts, stretch in groupby(changes_watts):
        start, isps = end, len(list(stretch))
        end = start + isps * ISP
        if watts:
            yield Order(
                product="curves",
                window=terms.window,
                direction=terms.direction,
                start=start,
                end=end,
                energy_kwh=watts * isps / WATT_ISPS_PER_KWH,
                price_eur_per_kwh=price_eur * WATT_ISPS_PER_KWH / sum(changes_watts),
            )


def _needs(message: Any, quarters: Horizon, are_limits: bool) -> tuple[records.Need, ...]:
    isps, needs = _isps(message, quarters), []
    numbers = range(1, len(quarters) + 1)
    for direction, run in groupby(numbers, lambda number: _direction(isps.get(number), are_limits)):
        if direction:
            elements = [isps[number] for number in run if isps[number].start == number]
            # Going up, the largest change is the range's bottom, and the limit is its top.
            is_bottom = (direction == "up") != are_limits
            bounds = tuple(_span(isp, isp.min_power if is_bottom else isp.max_power) for isp in elements)
            start = quarters.starts[elements[0].start - 1]
            end = start + sum(bound.isps for bound in bounds) * ISP
            needs.append(
                records.Need(start=start, end=end, direction=direction, bounds=bounds, are_limits=are_limits)
            )
    return tuple(needs)


def _span(isp: Any, watts: int) -> records.Span:
    return records.Span(isps=isp.duration, watts=max(-_MOST_WATTS, min(watts, _MOST_WATTS)))


def _direction(isp: Any, are_limits: bool) -> Direction | None:
    if isp is None or isp.disposition != "Requested":
        return None
    low, high = isp.min_power, isp.max_power
    if low > high:
        raise MessageRejected("MinPower is above MaxPower")
    if not are_limits:
        return "up" if low < 0 and high <= 0 else "down" if high > 0 and low >= 0 else None
    if not low <= 0 <= high:
        raise MessageRejected("Requested Power discrepancy: limits must allow a power of 0")
    # An offer has one power for each ISP. It limits consumption, or feed-in where MaxPower is 0.
    return "up" if high else "down"


def _isps(message: Any, quarters: Horizon) -> dict[int, Any]:
    isps: dict[int, Any] = {}
    for isp in message.isps:
        if not 1 <= isp.start < isp.start + isp.duration <= len(quarters) + 1:
            raise MessageRejected("ISPs Out Of Bounds")
        for number in range(isp.start, isp.start + isp.duration):
            if isps.setdefault(number, isp) is not isp:
                raise MessageRejected("ISP Conflict")
    return isps
