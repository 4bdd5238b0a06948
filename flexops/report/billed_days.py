"""A settled day as its statements need it: from the ledger, unrounded, and in the day's own currency."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from flexops.core.basis import Basis
from flexops.core.dated import entries
from flexops.core.time import QUARTER, Spell
from flexops.ledger.day import DayRecord
from flexops.settlement.month import BilledDay, Debtor, Item
from flexops.settlement.owners import passed_on
from flexops.site.currency import EUR
from flexops.site.digest import digest_of
from flexops.site.members import Member
from flexops.site.pool import MID
from flexops.site.schema import Site
from flexops.site.tariff import Peak, Tariff
from flexops.site.timeline import pool_at, stretches

Row = dict[str, Any]

_TRADES = {
    "bought": ("buy_kw", "retail_eur"),
    "sold": ("sell_kw", "retail_eur"),
    "fee": ("pool_in_kw", "fee_eur"),
    "pool_in": ("pool_in_kw", "pool_eur"),
    "pool_out": ("pool_out_kw", "pool_eur"),
}
"""A meter buys or sells in a quarter-hour, and never both."""
_SIDES = {"buy": "bought", "sell": "sold"}
_RETAIL = ("retail_eur", "fee_eur", "fixed_eur", "peak_eur")
_ROUNDING_EUR = 0.025


def billed_days(record: DayRecord, sites: Sequence[Site]) -> Iterator[BilledDay]:
    """`sites` are the day's `versions`."""
    assert record.settled
    results = record.rows("results").row(0, named=True)
    currency, rate = results["currency"] or EUR, results["per_eur"] or 1.0
    basis = Basis(results["basis"] or record.basis(sites[0]))
    bills, members = _bills(record), {member.id: (site, member) for site in sites for member in site.members}
    # A cent of a euro is several of another currency's, so there the bill and its shares are unrounded.
    retail_eur = {id: sum(bill[name] for name in _RETAIL) for id, bill in bills.items()}
    own_eur = {id: retail_eur[id] + bill["pool_eur"] - bill["flexibility_eur"] for id, bill in bills.items()}
    owners = record.journals.rows(record.settled, "owners")
    shared_eur, shared_retail_eur = _shared_eur(own_eur, owners), _shared_eur(retail_eur, owners)
    traded = _traded(record, sites, rate)
    first_eur = _by_member(record.rows("bill_changes"), pl.col("previous_bill_eur").sort_by("at").first())
    of_the_month = record.rows("peaks").filter(pl.col("date") >= str(record.day.replace(day=1)))
    peaks_kw = _by_member(of_the_month, pl.col("peak_kw"))
    for id, bill in bills.items():
        if not (traded[id] or bill["pool_credit_eur"]):
            # It has left, and waits for what the pool owes it.
            continue
        due = bill["bill_eur"] if currency == EUR else own_eur[id] + shared_eur[id]
        amounts = {
            "fixed": bill["fixed_eur"],
            "peak": bill["peak_eur"],
            "pool_credit": -bill["pool_credit_eur"],
            "selling": bill["pool_credit_eur"] - bill["aggregator_eur"] - bill["flexibility_eur"],
            "aggregator": bill["aggregator_eur"],
            "shared": shared_eur[id] - shared_retail_eur[id],
            "shared_retail": shared_retail_eur[id],
        }
        gains, unbilled = bill["gain_eur"] + bill["pool_gain_eur"], _unbilled_eur(bill)
        peak = _peak(*members[id], traded[id]) if id in peaks_kw and id in members and traded[id] else None
        yield BilledDay(
            record.day,
            Debtor(basis, currency, id),
            (*traded[id], *(Item(charge, rate * eur) for charge, eur in amounts.items() if eur)),
            bill=rate * due,
            gain=rate * bill["gain_eur"],
            pool_gain=rate * bill["pool_gain_eur"],
            alone=rate * (bill["alone_bill_eur"] if currency == EUR else due + gains - unbilled),
            unbilled=rate * unbilled,
            first_bill=rate * (due + first_eur[id] - bill["bill_eur"]) if id in first_eur else None,
            is_provisional=results["provisional"],
            measured_share=bill["measured_share"],
            peak=(peak.billed_kw(peaks_kw[id]), peak.price_per_kw) if peak else None,
            pool_owes=rate * bill["pool_owed_eur"],
            nobody_loses=sites[0].billing.sharing == "no_loser",
        )


def _bills(record: DayRecord) -> dict[str, Row]:
    """Bills of earlier releases know no pool's gain, so there the reference stands for being alone."""
    bills = record.rows("bills").with_columns(
        pl.col("alone_bill_eur").fill_null(pl.col("reference_bill_eur"))
    )
    return {bill["member"]: bill for bill in bills.fill_null(0).to_dicts()}


def _unbilled_eur(bill: Row) -> float:
    """What the gains hold beyond the bills' difference. With no store or own cost, a cent is rounding."""
    eur: float = bill["gain_eur"] + bill["pool_gain_eur"] + bill["bill_eur"] - bill["alone_bill_eur"]
    return eur if bill["stored_eur"] or bill["own_cost_eur"] or abs(eur) > _ROUNDING_EUR else 0.0


def _peak(site: Site, member: Member, traded: Sequence[Item]) -> Peak | None:
    """As it was in the member's last quarter-hour of the day."""
    last = max(item.spell[1] for item in traded if item.spell) - QUARTER
    tariffs = (*entries(site.tariff), *entries(member.tariff))
    return next((one.peak for one in reversed(tariffs) if one.peak and one.holds(last, site.zone)), None)


def _by_member(rows: pl.DataFrame, value: pl.Expr) -> dict[str, Any]:
    return dict(rows.group_by("member").agg(value).rows())


def _shared_eur(own_eur: Mapping[str, float], owners: pl.DataFrame) -> dict[str, float]:
    """As the bills have it, but unrounded."""
    ids, eur = list(own_eur), np.array([*own_eur.values()])
    return dict(zip(ids, (passed_on(eur, ids, owners) - eur).tolist(), strict=True))


def _traded(record: DayRecord, sites: Sequence[Site], rate: float) -> dict[str, list[Item]]:
    """Each member's energy, for each stretch of the day in which no price was changed."""
    edges = pairwise([*(start for start, _ in record.versions), record.quarters.end])
    cuts = [
        (start, site) for site, own in zip(sites, edges, strict=True) for start, _ in stretches(site, *own)
    ]
    if (part_rows := record.rows("bill_parts"))["start"].has_nulls():
        # Earlier releases kept the parts for the whole day.
        cuts, part_rows = cuts[:1], part_rows.with_columns(start=record.quarters.start)
    starts, parts = [start for start, _ in cuts], defaultdict[tuple[str, int, str], dict[str, float]](dict)
    for row in part_rows.sort("place", maintain_order=True).to_dicts():
        own = parts[row["member"], bisect_right(starts, row["start"]) - 1, _SIDES[row["side"]]]
        own[row["part"]] = own.get(row["part"], 0) + rate * row["eur"] * (1 if row["side"] == "buy" else -1)

    sums = (
        record.rows("trades")
        .group_by("member", cut=pl.sum_horizontal(pl.col("start") >= start for start in starts) - 1)
        .agg(
            *(pl.sum(kw).alias(f"{charge}_kw") for charge, (kw, _) in _TRADES.items()),
            *(
                pl.col(eur).filter(pl.col(kw) > 0).sum().alias(charge)
                for charge, (kw, eur) in _TRADES.items()
            ),
            first=pl.min("start"),
            last=pl.max("start"),
        )
    )
    members, items = [{member.id: member for member in site.members} for _, site in cuts], defaultdict(list)
    for row in sums.sort("cut").to_dicts():
        id, cut, spell = row["member"], row["cut"], (row["first"], row["last"] + QUARTER)
        prices = _prices(cuts[cut][1], members[cut].get(id), spell)
        for charge in _TRADES:
            own = parts.get((id, cut, charge), {})
            price = digest_of(prices.get(charge), list(own)).decode()[:12]
            items[id].append(Item(charge, rate * row[charge], row[f"{charge}_kw"] / 4, spell, price, own))
    return items


def _prices(site: Site, member: Member | None, spell: Spell) -> dict[str, object]:
    """As they are written, by the charge that they price."""

    def written(tariffs: Sequence[Tariff]) -> dict[str, object]:
        return {
            charge: getattr(tariff, side)
            for tariff in tariffs
            for side, charge in _SIDES.items()
            if getattr(tariff, side) is not None and tariff.holds(spell[0], site.zone)
        }

    prices = written((*entries(site.tariff), *entries(member.tariff if member else None)))
    if pool := pool_at(site, spell[0]):
        price = written(entries(site.tariff)) if pool.price == MID else pool.price
        prices |= {"pool_in": price, "pool_out": price, "fee": pool.fee}
    return prices
