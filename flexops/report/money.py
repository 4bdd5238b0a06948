"""The day's money as tables: the result, each member, and what services and scenarios cost."""

import numpy as np
import polars as pl

from flexops.report.assets import type_name
from flexops.report.income import shown_income
from flexops.report.page import Grid
from flexops.report.stored import StoredDay
from flexops.settlement.rounding import apportioned, cents, cross_footed

_CHARGES = {
    "Retail": ("retail_eur",),
    "Pool and fee": ("pool_eur", "fee_eur"),
    "Monthly fee and peak": ("fixed_eur", "peak_eur"),
    "Owners' shares": ("shared_eur",),
    "Aggregator's part": ("aggregator_eur",),
}
_CREDITS = {"Pool credit": ("pool_credit_eur",), "Flexibility credit": ("income_eur",)}
_RESULT = {
    "Curves": "curves_eur",
    "Reserve capacity": "capacity_eur",
    "Reserve energy": "reserve_eur",
    "Penalties": "penalty_eur",
    "Imbalance": "imbalance_eur",
    "Income": "income_eur",
    "Retail": "retail_eur",
    "Pool fees": "fee_eur",
    "Monthly fees": "fixed_eur",
    "Peak charges": "peak_eur",
    "Aggregator's part": "aggregator_eur",
    "Billed": "billed_eur",
    "Gain": "gain_eur",
    "Pool's gain": "pool_gain_eur",
}
_COSTS = ("retail_eur", "fee_eur", "fixed_eur", "peak_eur", "aggregator_eur")
_IF_ANY = (
    *("Imbalance", "Monthly fees", "Peak charges", "Monthly fee and peak"),
    *("Owners' shares", "Aggregator's part", "Pool credit", "Pool's gain"),
)


def income(stored: StoredDay) -> Grid:
    rows = [row | shown_income(row) | _totals(_bills(stored)) for row in stored["results"].to_dicts()]
    names = [name for name in _RESULT if name not in _IF_ANY or any(row[_RESULT[name]] for row in rows)]
    return Grid([f"{name} (EUR)" for name in names], [[row[_RESULT[name]] for name in names] for row in rows])


def shown_bills(stored: StoredDay) -> pl.DataFrame:
    """By heading, in whole cents. Each row adds up to its bill, and each column to the day's result."""
    bills = _bills(stored)
    totals, columns = _totals(bills), _CHARGES | _CREDITS
    signs = np.array([-1 if name in _CREDITS else 1 for name in columns])
    exact = bills.select(pl.sum_horizontal(own).alias(name) for name, own in columns.items()).to_numpy()
    # What members pay each other adds up to nothing.
    of_columns = signs * [sum(cents(totals.get(name, 0)) for name in own) for own in columns.values()]
    parts = cross_footed(signs * exact, list(map(cents, bills["bill_eur"])), of_columns.tolist())
    shown = pl.DataFrame(signs * parts / 100, list(columns), orient="row").hstack(
        bills.select(**{"To pay": "bill_eur", "Gain": "gain_eur", "Pool's gain": "pool_gain_eur"})
    )
    return bills.select("member").hstack(
        [own for own in shown if own.name not in _IF_ANY or (own != 0).any()]
    )


def _bills(stored: StoredDay) -> pl.DataFrame:
    income = pl.col("flexibility_eur") - pl.col("pool_credit_eur") + pl.col("aggregator_eur")
    return stored["bills"].fill_null(0).with_columns(income_eur=income)


def _totals(bills: pl.DataFrame) -> dict[str, float]:
    """The income stays as every page shows it, and the costs add up to the bills with that."""
    sums = bills.select(*_COSTS, "income_eur").sum().row(0, named=True)
    income = cents(sums["income_eur"])
    costs = apportioned((sums[name] for name in _COSTS), sum(map(cents, bills["bill_eur"])) + income)
    return {name: own / 100 for name, own in zip((*_COSTS, "income_eur"), (*costs, income), strict=True)}


def members(stored: StoredDay) -> Grid:
    """The bills, or until there are any, the baseline."""
    if len(stored["bills"]):
        amounts = shown_bills(stored).select("member", pl.exclude("member").name.suffix(" (EUR)"))
    else:
        flows = {
            "Bought": "buy_kw",
            "Sold": "sell_kw",
            "From the pool": "pool_in_kw",
            "To the pool": "pool_out_kw",
        }
        hours = stored.site.step_minutes / 60
        amounts = (
            stored["meters"]
            .group_by("member", maintain_order=True)
            .agg(
                *((pl.sum(column) * hours).alias(f"{name} (kWh)") for name, column in flows.items()),
                pl.sum("cost_eur").alias("Cost (EUR)"),
            )
        )
    owned = {
        member.id: ", ".join(dict.fromkeys(type_name(asset.type) for asset in member.assets))
        for site in (stored.site, *stored.sites.values())
        for member in site.members
    }
    rows = [(member, owned.get(member, ""), *rest) for member, *rest in amounts.rows()]
    order = {member: i for i, member in enumerate(owned)}
    rows.sort(key=lambda row: order.get(row[0], len(order)))
    return Grid(
        ["Member", "Assets", *amounts.columns[1:]], rows, ["Total", "", *amounts.drop("member").sum().row(0)]
    )


def services(stored: StoredDay) -> Grid:
    rows = stored["services"].select(
        "service",
        pl.col("field").replace({"max_import_kw": "Import cap", "min_export_kw": "Export request"}),
        pl.when("met").then(pl.lit("Met")).otherwise(pl.lit("Not met")),
        *("asked_kw", "possible_kw", "missed_kwh", "extra_cost_eur"),
    )
    amounts = ("Asked (kW)", "Possible (kW)", "Missed (kWh)", "Extra cost (EUR)")
    return Grid(["Grid service", "Kind", "Outcome", *amounts], rows.rows())


def scenarios(stored: StoredDay) -> Grid:
    missed = (
        stored["scenario_shortfalls"].group_by("scenario").agg(pl.col("field").unique().sort().str.join(", "))
    )
    rows = (
        stored["scenarios"]
        .join(missed, "scenario", how="left", maintain_order="left")
        .select(
            "scenario",
            pl.col("field").fill_null("None"),
            pl.col("probability") * 100,
            "cost_eur",
            "deviation_kwh",
        )
    )
    headings = (
        "Scenario",
        "Limits missed",
        "Probability (%)",
        "Cost (EUR)",
        "Deviation from the baseline (kWh)",
    )
    return Grid(headings, rows.rows())
