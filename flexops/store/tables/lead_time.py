"""What flexibility costs, by notice."""

from flexops.store.tables.columns import BOOLEAN, NUMBER, TIMESTAMP, Column, TableSpec, table

_AT = Column("at", TIMESTAMP, "When the requests start.")
_DURATION = Column("duration_h", NUMBER, "How long the request lasts.", "h")
_POWER = Column("power_kw", NUMBER, "The change asked for; positive is up.", "kW")

TABLES: dict[str, TableSpec] = {
    "lead_time": table(
        "A row for each notice, duration and power of a request.",
        _AT,
        Column("lead_h", NUMBER, "The notice.", "h"),
        _DURATION,
        _POWER,
        Column("feasible", BOOLEAN, "Whether the request can be met."),
        Column("cost_eur_per_kwh", NUMBER, "Its extra cost, prebound and rebound included.", "EUR/kWh", True),
        Column(
            "error_eur_per_kwh", NUMBER, "How much lower that could be, by the solves' bounds.", "EUR/kWh"
        ),
        Column("solved", BOOLEAN, "False if it follows from the cells around it."),
    ),
    "best_notice": table(
        "For each request that can be met at all, the shortest notice that reaches its lowest cost.",
        _AT,
        _DURATION,
        _POWER,
        Column("lead_h", NUMBER, "That notice.", "h"),
        Column("cost_eur_per_kwh", NUMBER, "The cost with it.", "EUR/kWh"),
    ),
}
