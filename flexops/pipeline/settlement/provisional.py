"""Why a day's bills are provisional: its own estimates, or those of a day that it opens on."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import NamedTuple

import polars as pl

from flexops.core.basis import Basis, Mode
from flexops.core.dated import entries
from flexops.core.fields import Role, Series
from flexops.core.flag import Flag
from flexops.core.orders import Orders
from flexops.core.text import listed
from flexops.core.time import DAY
from flexops.forecast.history import IDLE_KW
from flexops.forecast.seasonal import known_values
from flexops.ledger.day import DayRecord
from flexops.ledger.entry import Entry
from flexops.ledger.journals import Tables
from flexops.market.gaps import cleared_on_forecasts
from flexops.pipeline.modelling import modelled_series
from flexops.pipeline.settlement.versions import Version
from flexops.products import PRODUCTS
from flexops.site.pool import MID
from flexops.site.schema import Site
from flexops.site.series import first_use
from flexops.site.tariff import parts_of

LOOK_BACK_DAYS = 62
"""No older day is settled again unless someone asks."""
_SERIES_SHOWN = 5


class Provisional(NamedTuple):
    flags: list[Flag]
    """None if the day is final."""
    unsure_since: date | None


def why_provisional(
    record: DayRecord, closed: Entry, versions: Sequence[Version], settled: Tables, waits_for: date | None
) -> Provisional:
    sites = [one.run.site for one in versions]
    series, readings = (record.journals.rows(closed, table) for table in ("series", "readings"))
    lacking, is_own = series.filter(~pl.col("known")), pl.col("start") >= record.quarters.start
    unknown, estimated = set(lacking.filter(is_own)["series"]), readings.filter(origin="estimated")
    has_baseline = not settled["quarter_hours"].is_empty()
    prices = unknown & {name for site in sites for name in _billed(site, record.orders, has_baseline)}
    if record.basis(sites[0]) is not Basis.LIVE and (reserve := sites[-1].reserve):
        prices |= cleared_on_forecasts(reserve, series, settled)
    modelled = {name for site in sites for name in modelled_series(site)}
    inputs = unknown & modelled if _has_a_reference(closed, sites) else set()
    causes, at_fault = [f"prices are forecast ({listed(sorted(prices))})"] * bool(prices), prices | inputs
    if len(estimated):
        causes.append(f"{len(estimated)} of {len(readings)} readings are estimated")
        meters = {one.series for site in sites for one in site.meters().values()}
        at_fault |= unknown & (meters | modelled)
    elif inputs:
        causes.append(f"the reference rests on forecasts ({listed(sorted(inputs))})")
    if unread := sorted(set(lacking.filter(~is_own)["series"])):
        causes.append(f"it bears the peak of days without a bill, on which {listed(unread)} lacks values")
    if record.mode is Mode.LIVE and (
        roofs := [name for one in versions for name in _shining_though_out(one)]
    ):
        causes.append(
            f"{listed(roofs)} read power during an outage; correct that, and settle with current_site"
        )
    causes += [*closed.lacking, *[f"it opens on what {waits_for} left, which is not final"] * bool(waits_for)]
    if not causes:
        return Provisional([], None)
    sets_peak = unread or any(site.peak_charges.keys() & set(estimated["member"]) for site in sites)
    moves_store = carries_store(record, closed, sites) and (closed.lacking or unknown & (prices | modelled))
    mend = "It is settled again if the real values come"
    if details := list(_details(versions, at_fault)):
        mend += f". To bill it as it is, add {{series: {min(at_fault)}, day: {record.day}}} to repair.accept"
        mend += ". After another edit of the site file, settle it with current_site"
    message = " ".join([f"Provisional: {' and '.join(causes)}.", *details, f"{mend}."])
    return Provisional([Flag("provisional", message)], record.day if sets_peak or moves_store else waits_for)


def _shining_though_out(version: Version) -> Iterator[str]:
    """A member without a meter is billed on a model, in which such a roof gives nothing."""
    for use in version.run.site.uses():
        asset, series, horizon = use.asset, use.quantity, version.horizon
        if asset and asset.outages and use.role is Role.PV and isinstance(series, Series):
            history = version.run.feed.history(horizon).only([series.series]).measured()
            kw = series.scale * known_values(history, horizon, None)[:, 0] + series.add
            if (
                use.member
                and not use.member.meter
                and (kw[~asset.in_service(horizon.periods)] > IDLE_KW).any()
            ):
                yield use.place


def _has_a_reference(closed: Entry, sites: Sequence[Site]) -> bool:
    return any(site.sells for site in sites) or (
        "alone" in closed.tables and sites[0].billing.sharing == "no_loser"
    )


def carries_store(record: DayRecord, closed: Entry, sites: Sequence[Site]) -> bool:
    """Whether its bills depend on what was left in store: by their shares, or as a replay's start."""
    depends = record.mode is Mode.REPLAY or _has_a_reference(closed, sites)
    return depends and not record.journals.rows(closed, "holdings").is_empty()


def day_waited_for(record: DayRecord, closed: Entry, sites: Sequence[Site]) -> date | None:
    """An earlier one that may yet change what this day opens with: its store, or the month's peak."""
    has_store, before = carries_store(record, closed, sites), record.before
    if not (has_store or any(site.peak_charges for site in sites)):
        return None
    if before.is_live and not before.settled:
        day: date | None = before.day
    else:
        day = record.opens_on.settled.unsure_since if record.opens_on.settled else None
    since = record.day - LOOK_BACK_DAYS * DAY if has_store else record.day.replace(day=1)
    return day if day and day >= since else None


def _details(versions: Sequence[Version], names: set[str]) -> Iterator[str]:
    shown = sorted(names)[:_SERIES_SHOWN]
    for one in versions:
        site, feed = one.run.site, one.run.feed.in_hindsight()
        own = site.series().keys() | {series.series for series in site.meters().values()}
        for name, found in feed.unusable(one.horizon, [name for name in shown if name in own]).items():
            shown.remove(name)
            since = f"{found.since.astimezone(site.zone):%Y-%m-%d %H:%M}"
            yield f"{first_use(site, name).place} (series {name}) from {since}: {found.cause}."
    if shown:
        yield f"The file that gave {listed(shown)} is gone, and its successor differs; put it back."
    if len(names) > _SERIES_SHOWN:
        yield f"There are {len(names) - _SERIES_SHOWN} more such series."


def _billed(site: Site, orders: Orders, has_baseline: bool) -> set[str]:
    """The prices whose values reach a bill."""
    has_mid_price = any(pool.price == MID for pool in entries(site.pool))
    tariffs = [site.tariff_of(member) for member in (*site.members, *[None] * has_mid_price)]
    billed = (price for tariff in tariffs for price in (tariff.buy, tariff.sell))
    prices = [part for price in billed for part in parts_of(price)]
    prices += [
        part for pool in entries(site.pool) for price in (pool.price, pool.fee) for part in parts_of(price)
    ]
    prices += [site.currency.per_eur] if site.currency else []
    for product in {order.product for order in orders.activations}:
        prices += PRODUCTS[product].priced_by(site)
    if site.reserve and site.reserve.imbalance_price is not None and has_baseline:
        prices += [site.reserve.imbalance_price, site.reserve.reference_price]
    return {price.series for price in prices if isinstance(price, Series)}
