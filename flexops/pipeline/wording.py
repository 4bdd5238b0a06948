"""What a step returned, in a sentence or two. The command line and Airflow's logs say the same."""

from collections.abc import Iterable, Iterator

import numpy as np

from flexops.core.flag import Flag
from flexops.market.market import Submission
from flexops.pipeline.day_ahead.inputs import Ingested, Validated
from flexops.pipeline.day_ahead.plans import BaselinePlanned, CurveFound, OffersMade
from flexops.pipeline.day_ahead.reserve import ReserveOffered
from flexops.pipeline.hourly.states import Observed
from flexops.pipeline.hourly.steps import LeftAlone, Listened, Published, Replanned
from flexops.pipeline.lead_time import Studied
from flexops.pipeline.replay.days import DaysPlanned, HoursReplayed
from flexops.pipeline.replay.late_data import SettledAgain
from flexops.pipeline.report import Reported
from flexops.pipeline.settlement.bills import Settled
from flexops.pipeline.settlement.closing import Closed
from flexops.planning.tables import Tables

_WATT_HOUR = 0.001


def describe(result: object) -> str:
    match result:
        case Ingested():
            read = f"Read {result.series} series for the {result.periods} periods of {result.day}."
            if result.forecast_series:
                read += f" Forecast {result.forecast_series} that were not yet known."
            return _flagged(read, result.flags)
        case Validated():
            return "The inputs are fit to plan on." if result.warnings else "The inputs passed every check."
        case BaselinePlanned():
            return _baseline(result)
        case CurveFound():
            top = f"up to {result.top_kwh:.2f} kWh, from {result.top_price_eur_per_kwh:.4f} EUR/kWh"
            warning = "" if result.finished else " Time ran out: these are the steps found so far."
            return f"{result.window}: {top if result.top_kwh else 'no flexibility'}.{warning}"
        case OffersMade():
            notes = [f"Only one of {', '.join(group)} can be accepted." for group in result.exclusive]
            notes += [f"Left out, with no curve: {', '.join(result.missing)}."] if result.missing else []
            return " ".join([f"Offers in {result.offers} of {result.windows} windows.", *notes])
        case ReserveOffered():
            return _reserve(result)
        case Submission():
            return result.summary
        case LeftAlone():
            return "Left as it was run live."
        case Listened(activations, flags):
            orders = (f"{o.power_kw:g} kW {o.direction} ({o.window or 'reserve'})" for o in activations)
            return _flagged(f"Activated: {', '.join(orders) or 'nothing'}.", flags)
        case Observed(origin, assets, flags):
            return _flagged(f"{origin.capitalize()} the state of {assets} assets.", flags)
        case Replanned(net_kw, bid_kw, flags):
            bids = " and ".join(f"{kw:g} kW {direction}" for direction, kw in bid_kw.items())
            next_hour = f" Next hour bids {bids}." if bids else ""
            return _flagged(f"Net power {net_kw:.1f} kW.{next_hour}", flags)
        case Published(flags=[problem, *_]):
            return problem.message
        case Published(posted):
            return "Posted the set-points." if posted else "The set-points are in the dispatch table."
        case Closed(readings, flags):
            origins = ", ".join(f"{count} {origin}" for origin, count in readings.items())
            return _flagged(f"Readings: {origins}.", flags)
        case Settled():
            return _settled(result)
        case SettledAgain():
            days = ", ".join(map(str, result.days))
            return _flagged(
                f"Settled again: {days}." if days else "No earlier day has new data.", result.flags
            )
        case DaysPlanned():
            return _flagged(f"Planned {' and '.join(map(str, result.days)) or 'nothing'}.", result.flags)
        case HoursReplayed(hours):
            return f"Replayed {hours} hours."
        case Studied(notice_h=None):
            return f"None of the {result.requests} requests can be met."
        case Studied():
            met = f"{result.feasible} of {result.requests} requests can be met."
            return f"{met} With {result.notice_h:g} h of notice, each is at its lowest cost."
        case Reported(address):
            return f"The report is at {address}"
    raise TypeError(f"{type(result).__name__} has no wording")


def _baseline(result: BaselinePlanned) -> str:
    solve, tables = result.solve, result.tables
    quality = solve.status if solve.status == "optimal" else f"{solve.status}, gap {solve.gap:.2%}"
    costs = "is expected to cost" if "scenarios" in tables else "costs"
    lines = [f"The baseline {costs} {solve.cost_eur:.2f} EUR ({quality}, {solve.solver})."]
    if result.assets_short:
        lines.append(f"A limit or target is missed by {result.assets_short} of the assets: see shortfalls.")
    lines += [*_scenarios(tables), *_grid_services(tables)]
    if "co2_kg" in tables["baseline"].columns:
        lines.append(f"CO2 on the forecast: {tables['baseline']['co2_kg'].sum():.1f} kg.")
    return " ".join(lines)


def _scenarios(tables: Tables) -> Iterator[str]:
    if "scenarios" not in tables:
        return
    days = tables["scenarios"].to_dicts()
    costs = ", ".join(f"{day['scenario']} {day['cost_eur']:.2f}" for day in days)
    yield f"By scenario: {costs} EUR."
    apart = [f"{d['scenario']} {d['deviation_kwh']:.3f}" for d in days if d["deviation_kwh"] >= _WATT_HOUR]
    yield f"Unavoidable deviation: {', '.join(apart)} kWh." if apart else "None deviates."
    if not (missed := tables["scenario_shortfalls"]).is_empty():
        names = ", ".join(missed["scenario"].unique(maintain_order=True))
        yield f"A limit or grid service is missed in {names}: see scenario_shortfalls."


def _grid_services(tables: Tables) -> Iterator[str]:
    for row in tables["services"].to_dicts() if "services" in tables else ():
        extra = row["extra_cost_eur"]
        cost = "was not priced in time" if extra is None else f"adds {extra:.2f} EUR"
        yield f"Grid service {row['service']} {cost}."
        if not row["met"]:
            asked, possible = f"{row['field']} is {row['asked_kw']:g}", row["possible_kw"]
            yield f"It cannot be met: {asked}, and {possible:.2f} can be held."


def _reserve(result: ReserveOffered) -> str:
    if result.method is None:
        return "The site offers no reserve."
    up, down = result.kw["up"], result.kw["down"]
    band = "" if result.battery_share is None else f", on {result.battery_share:.0%} of the batteries"
    return (
        f"Reserve ({result.method}{band}): up to {up.max():g} kW up in {np.count_nonzero(up)} hours, "
        f"and {down.max():g} kW down in {np.count_nonzero(down)}."
    )


def _settled(day: Settled) -> str:
    parts = [f"Bills total {day.billed_eur:.2f} EUR."]
    if day.called_kwh:
        parts.append(f"Delivered {day.delivered_kwh:.2f} of {day.called_kwh:.2f} kWh activated.")
    if day.activated_quarters:
        parts.append(f"On target in {day.on_target_quarters} of {day.activated_quarters} quarter-hours.")
    if round(day.imbalance_eur, 2):
        parts.append(
            f"Imbalance {'cost' if day.imbalance_eur > 0 else 'earned'} {abs(day.imbalance_eur):.2f} EUR."
        )
    if day.withheld_kwh:
        parts.append(f"Withheld {day.withheld_kwh:.2f} of {day.awarded_kwh:.2f} kWh awarded.")
    if day.called_kwh or day.awarded_kwh or day.gain_eur:
        outcome = f"{'gain' if day.gain_eur >= 0 else 'lose'} {abs(day.gain_eur):.2f} EUR"
        parts.append(f"Flexibility earned {day.income_eur:.2f} EUR after penalties; members {outcome}.")
    return _flagged(" ".join([*parts, day.basis.caveat]).rstrip(), day.flags)


def _flagged(line: str, flags: Iterable[Flag]) -> str:
    return " ".join([line, *(flag.message for flag in flags)])
