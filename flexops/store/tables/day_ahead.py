"""The day-ahead plan."""

from flexops.store.tables import columns
from flexops.store.tables.columns import boolean, number, optional, table, text, timestamp

_SCENARIO = text("scenario", "The scenario's id.")
_SERVICE = text("service", "The service's id.")
_CO2 = optional(number("co2_kg", "From energy bought and gas burnt; empty without `co2`.", "kg"))
_SHORTFALL = (
    columns.START,
    optional(columns.MEMBER),
    optional(columns.ASSET),
    optional(_SERVICE),
    text("field", "The field of the site file that gave way."),
    number("amount", "By how much, in `unit`."),
    text("unit", "Such as `kWh` or `K`."),
    boolean("forced", "True if the limit could not be met; false if giving way was cheaper."),
)

TABLES = {
    "start_state": table(
        "The state in which assets were expected to begin. One with no row starts as the site file says.",
        columns.MEMBER,
        columns.ASSET,
        optional(number("stored_kwh", "As the day before was planned to leave it.", "kWh")),
        columns.OTHER_STATE,
    ),
    "start_peaks": table(
        "The daily peaks that were known when the day was planned.",
        columns.MEMBER,
        columns.PEAK_DATE,
        columns.PEAK,
    ),
    "baseline": table("The community's plan without flexibility.", columns.START, columns.NET, _CO2),
    "meters": table(
        "Each member's meter in the baseline.",
        columns.START,
        columns.MEMBER,
        number("net_kw", "Net consumption.", "kW"),
        number("buy_kw", "Bought from the retailer.", "kW"),
        number("sell_kw", "Sold to the retailer.", "kW"),
        number("pool_in_kw", "Bought from other members.", "kW"),
        number("pool_out_kw", "Sold to other members.", "kW"),
        number("cost_eur", "The bill for the period, with pool trades and asset costs.", "EUR"),
        columns.OWN_COST,
    ),
    "schedules": table(
        "Each asset in the baseline.",
        columns.START,
        columns.MEMBER,
        columns.ASSET,
        text("type", "The asset's type."),
        columns.POWER,
        columns.SETPOINT,
        columns.STORED,
        optional(number("temperature_c", "The temperature at the period's end.", "°C")),
        optional(number("heat_kw", "Delivered to the member's heat network.", "kW")),
        optional(number("gas_kw", "Burnt.", "kW")),
    ),
    "curves": table(
        "Each window's bidding curve. It starts at price 0, with a step of no energy if nothing is free.",
        columns.WINDOW,
        columns.DIRECTION,
        columns.SHAPE,
        columns.STEP,
        columns.PRICE,
        columns.ENERGY,
        columns.BLOCK,
        number("cost_eur", "The cost of operating at this step, before flexibility income.", "EUR"),
        optional(
            number(
                "error_eur",
                "Proven: no schedule beats the curve by more, at any price. Empty on a price grid.",
                "EUR",
            )
        ),
    ),
    "step_schedules": table(
        "Each asset at each step of a curve.",
        columns.WINDOW,
        columns.STEP,
        columns.START,
        columns.MEMBER,
        columns.ASSET,
        columns.POWER,
        columns.STORED,
    ),
    "step_profiles": table(
        "The community at each step of a curve.", columns.WINDOW, columns.STEP, columns.START, columns.NET
    ),
    "solves": table(
        "The main results of the solver: a row for the baseline, for each price tried on a curve, for each "
        "set of windows that firm reserve is checked against, and for each reschedule. Other solves, "
        "such as tie-breaks, proofs of exclusivity, energy bids and lead-time studies, have no row.",
        text("stage", "`baseline`, `curve`, `reserve` or `reschedule`."),
        optional(columns.WINDOW),
        optional(number("price_eur_per_kwh", "The flexibility price solved for.", "EUR/kWh")),
        text("solver", "`highs` or `cbc`."),
        text("status", "`optimal`, `within_gap`, `time_limit`, or `unproven` if no bound was sought."),
        number("cost_eur", "The cost of the plan found, less its flexibility income.", "EUR"),
        optional(number("bound_eur", "No plan costs less; empty if nothing was proven.", "EUR")),
        optional(number("gap", "The distance from the cost to the bound, as a share.")),
        number("seconds", "The time taken.", "s"),
    ),
    "shortfalls": table("Where the baseline misses a limit, a target or a grid service.", *_SHORTFALL),
    "services": table(
        "Each grid service that is due on the day, in the baseline.",
        _SERVICE,
        text("field", "`max_import_kw` or `min_export_kw`."),
        number("asked_kw", "That field's value.", "kW"),
        number(
            "possible_kw", "The nearest value that holds throughout; a negative export is an import.", "kW"
        ),
        boolean("met", "Whether it holds as asked, to a watt."),
        number("missed_kwh", "The energy by which it does not.", "kWh"),
        optional(number("extra_cost_eur", "Saved by dropping it alone; empty if time ran out.", "EUR")),
    ),
    "scenarios": table(
        "The baseline's day in each scenario.",
        _SCENARIO,
        number("probability", "Its share of the weights."),
        number("cost_eur", "The cost of operating in it.", "EUR"),
        number("deviation_kwh", "Its unavoidable distance from the baseline, both ways.", "kWh"),
        _CO2,
    ),
    "deviations": table(
        "Where each scenario leaves the baseline.",
        _SCENARIO,
        columns.START,
        number("deviation_kw", "Its net consumption, less the baseline's.", "kW"),
    ),
    "scenario_shortfalls": table("As `shortfalls`, in each scenario.", _SCENARIO, *_SHORTFALL),
    "reserve_offers": table(
        "The mFRR capacity offered for each hour.",
        timestamp("start", "The start of the hour."),
        number("up_kw", "Less consumption than the baseline, on standby.", "kW"),
        number("down_kw", "More consumption than the baseline, on standby.", "kW"),
        text("method", "`firm` or `expected`."),
        *(
            optional(
                number(
                    f"{direction}_min_price_eur_per_kwh",
                    f"The least price asked for `{direction}_kw`, per kW and hour; any if empty.",
                    "EUR/kWh",
                )
            )
            for direction in ("up", "down")
        ),
    ),
}
