"""The day's money as tables: the result, each member, and what services and scenarios cost."""

import polars as pl

from flexops.report.assets import type_name
from flexops.report.page import Grid
from flexops.report.stored import StoredDay


def income(stored: StoredDay) -> Grid:
    columns = {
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
        "Billed": "billed_eur",
        "Gain": "gain_eur",
    }
    for name in ("Imbalance", "Monthly fees", "Peak charges"):
        if not stored["results"][columns[name]].fill_null(0).abs().sum():
            del columns[name]
    return Grid([f"{name} (EUR)" for name in columns], stored["results"].select(columns.values()).rows())


def members(stored: StoredDay) -> Grid:
    """The bills, or until there are any, the baseline."""
    if len(stored["bills"]):
        charges = pl.sum_horizontal("fixed_eur", "peak_eur")
        amounts = stored["bills"].select(
            "member",
            pl.col("retail_eur").alias("Retail (EUR)"),
            (pl.col("pool_eur") + pl.col("fee_eur")).alias("Pool and fee (EUR)"),
            *(
                [charges.alias("Monthly fee and peak (EUR)")]
                if stored["bills"].select(charges.sum()).item()
                else []
            ),
            pl.col("flexibility_eur").alias("Flexibility credit (EUR)"),
            pl.col("bill_eur").alias("To pay (EUR)"),
            pl.col("gain_eur").alias("Gain (EUR)"),
        )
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
