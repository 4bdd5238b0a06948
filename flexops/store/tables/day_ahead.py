"""The day-ahead plan."""

from flexops.store.tables.columns import (
    ASSET,
    BLOCK,
    BOOLEAN,
    DIRECTION,
    ENERGY,
    MEMBER,
    NET,
    NUMBER,
    OTHER_STATE,
    OWN_COST,
    PEAK,
    PEAK_DATE,
    POWER,
    PRICE,
    SETPOINT,
    SHAPE,
    START,
    STEP,
    STORED,
    TEXT,
    TIMESTAMP,
    WINDOW,
    Column,
    TableSpec,
    optional,
    table,
)

_SCENARIO = Column("scenario", TEXT, "The scenario's id.")
_SERVICE = Column("service", TEXT, "The service's id.")
_CO2 = Column("co2_kg", NUMBER, "From energy bought and gas burnt; empty without `co2`.", "kg", True)
_SHORTFALL = (
    START,
    optional(MEMBER),
    optional(ASSET),
    optional(_SERVICE),
    Column("field", TEXT, "The field of the site file that gave way."),
    Column("amount", NUMBER, "By how much, in `unit`."),
    Column("unit", TEXT, "Such as `kWh` or `K`."),
    Column("forced", BOOLEAN, "True if the limit could not be met; false if giving way was cheaper."),
)

TABLES: dict[str, TableSpec] = {
    "start_state": table(
        "The state in which assets were expected to begin. One with no row starts as the site file says.",
        MEMBER,
        ASSET,
        Column("stored_kwh", NUMBER, "As the day before was planned to leave it.", "kWh", True),
        OTHER_STATE,
    ),
    "start_peaks": table(
        "The daily peaks that were known when the day was planned.", MEMBER, PEAK_DATE, PEAK
    ),
    "baseline": table("The community's plan without flexibility.", START, NET, _CO2),
    "meters": table(
        "Each member's meter in the baseline.",
        START,
        MEMBER,
        Column("net_kw", NUMBER, "Net consumption.", "kW"),
        Column("buy_kw", NUMBER, "Bought from the retailer.", "kW"),
        Column("sell_kw", NUMBER, "Sold to the retailer.", "kW"),
        Column("pool_in_kw", NUMBER, "Bought from other members.", "kW"),
        Column("pool_out_kw", NUMBER, "Sold to other members.", "kW"),
        Column("cost_eur", NUMBER, "The bill for the period, with pool trades and asset costs.", "EUR"),
        OWN_COST,
    ),
    "schedules": table(
        "Each asset in the baseline.",
        START,
        MEMBER,
        ASSET,
        Column("type", TEXT, "The asset's type."),
        POWER,
        SETPOINT,
        STORED,
        Column("temperature_c", NUMBER, "The temperature at the period's end.", "°C", True),
        Column("heat_kw", NUMBER, "Delivered to the member's heat network.", "kW", True),
        Column("gas_kw", NUMBER, "Burnt.", "kW", True),
    ),
    "curves": table(
        "Each window's bidding curve. It starts at price 0, with a step of no energy if nothing is free.",
        WINDOW,
        DIRECTION,
        SHAPE,
        STEP,
        PRICE,
        ENERGY,
        BLOCK,
        Column("cost_eur", NUMBER, "The cost of operating at this step, before flexibility income.", "EUR"),
        Column(
            "error_eur",
            NUMBER,
            "Proven: no schedule beats the curve by more, at any price. Empty on a price grid.",
            "EUR",
            True,
        ),
    ),
    "step_schedules": table(
        "Each asset at each step of a curve.", WINDOW, STEP, START, MEMBER, ASSET, POWER, STORED
    ),
    "step_profiles": table("The community at each step of a curve.", WINDOW, STEP, START, NET),
    "solves": table(
        "The main results of the solver: a row for the baseline, for each price tried on a curve, for each "
        "set of windows that firm reserve is checked against, and for each reschedule. Other solves, "
        "such as tie-breaks, proofs of exclusivity, energy bids and lead-time studies, have no row.",
        Column("stage", TEXT, "`baseline`, `curve`, `reserve` or `reschedule`."),
        optional(WINDOW),
        Column("price_eur_per_kwh", NUMBER, "The flexibility price solved for.", "EUR/kWh", True),
        Column("solver", TEXT, "`highs` or `cbc`."),
        Column(
            "status", TEXT, "`optimal`, `within_gap`, `time_limit`, or `unproven` if no bound was sought."
        ),
        Column("cost_eur", NUMBER, "The cost of the plan found, less its flexibility income.", "EUR"),
        Column("bound_eur", NUMBER, "No plan costs less; empty if nothing was proven.", "EUR", True),
        Column("gap", NUMBER, "The distance from the cost to the bound, as a share.", "", True),
        Column("seconds", NUMBER, "The time taken.", "s"),
    ),
    "shortfalls": table("Where the baseline misses a limit, a target or a grid service.", *_SHORTFALL),
    "services": table(
        "Each grid service that is due on the day, in the baseline.",
        _SERVICE,
        Column("field", TEXT, "`max_import_kw` or `min_export_kw`."),
        Column("asked_kw", NUMBER, "That field's value.", "kW"),
        Column(
            "possible_kw",
            NUMBER,
            "The nearest value that holds throughout; a negative export is an import.",
            "kW",
        ),
        Column("met", BOOLEAN, "Whether it holds as asked, to a watt."),
        Column("missed_kwh", NUMBER, "The energy by which it does not.", "kWh"),
        Column("extra_cost_eur", NUMBER, "Saved by dropping it alone; empty if time ran out.", "EUR", True),
    ),
    "scenarios": table(
        "The baseline's day in each scenario.",
        _SCENARIO,
        Column("probability", NUMBER, "Its share of the weights."),
        Column("cost_eur", NUMBER, "The cost of operating in it.", "EUR"),
        Column("deviation_kwh", NUMBER, "Its unavoidable distance from the baseline, both ways.", "kWh"),
        _CO2,
    ),
    "deviations": table(
        "Where each scenario leaves the baseline.",
        _SCENARIO,
        START,
        Column("deviation_kw", NUMBER, "Its net consumption, less the baseline's.", "kW"),
    ),
    "scenario_shortfalls": table("As `shortfalls`, in each scenario.", _SCENARIO, *_SHORTFALL),
    "reserve_offers": table(
        "The mFRR capacity offered for each hour.",
        Column("start", TIMESTAMP, "The start of the hour."),
        Column("up_kw", NUMBER, "Less consumption than the baseline, on standby.", "kW"),
        Column("down_kw", NUMBER, "More consumption than the baseline, on standby.", "kW"),
        Column("method", TEXT, "`firm` or `expected`."),
        *(
            Column(
                f"{direction}_min_price_eur_per_kwh",
                NUMBER,
                f"The least price asked for `{direction}_kw`, per kW and hour; any if empty.",
                "EUR/kWh",
                True,
            )
            for direction in ("up", "down")
        ),
    ),
}
