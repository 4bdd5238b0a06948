"""What flexibility costs, by notice."""

from flexops.store.tables.columns import boolean, number, optional, table, timestamp

_AT = timestamp("at", "When the requests start.")
_DURATION = number("duration_h", "How long the request lasts.", "h")
_POWER = number("power_kw", "The change asked for; positive is up.", "kW")

TABLES = {
    "lead_time": table(
        "A row for each notice, duration and power of a request.",
        _AT,
        number("lead_h", "The notice.", "h"),
        _DURATION,
        _POWER,
        boolean("feasible", "Whether the request can be met."),
        optional(number("cost_eur_per_kwh", "Its extra cost, prebound and rebound included.", "EUR/kWh")),
        number("error_eur_per_kwh", "How much lower that could be, by the solves' bounds.", "EUR/kWh"),
        boolean("solved", "False if it follows from the cells around it."),
    ),
    "best_notice": table(
        "For each request that can be met at all, the shortest notice that reaches its lowest cost.",
        _AT,
        _DURATION,
        _POWER,
        number("lead_h", "That notice.", "h"),
        number("cost_eur_per_kwh", "The cost with it.", "EUR/kWh"),
    ),
}
