"""The runs themselves, and what the ledger keeps of them besides the public tables."""

from flexops.store.tables import columns, operation, settlement
from flexops.store.tables.columns import boolean, integer, number, optional, table, text, timestamp

TABLES = {
    "runs": table(
        "Each run that planned, operated or settled the day, whether or not it stands.",
        text("run", "Its id."),
        text("job", "`day_ahead`, `real_time` or `settlement`."),
        text("mode", "`live`, `rehearsal` or `replay`."),
        timestamp("at", "The time that it was for."),
        timestamp("written_at", "When it last wrote, by the real clock."),
        text("last_step", "The last step that it finished."),
        boolean("stands", "Whether the tables hold its result. False if it failed or was replaced."),
        optional(text("site_version", "Identifies the site file that it read.")),
        optional(text("reason", "Why its inputs were refused, or why it changed a settlement.")),
        optional(text("dag_run", "The id of its run in Airflow.")),
    ),
}
UNPUBLISHED = {
    "series": table(
        "The values that a reschedule or a settlement went by.",
        columns.SERIES,
        columns.START,
        optional(number("value", "Empty where a meter was not read.")),
        boolean("known", "False if it is a forecast."),
        optional(boolean("accepted", "True where `repair.accept` named it.")),
    ),
    "unreliable": table("The assets that no bid of a reschedule may rest on.", columns.MEMBER, columns.ASSET),
    "commands_in_flight": table(
        "A simulated tracker's commands that have not acted yet.",
        integer("minute", "In the order in which they were given."),
        optional(columns.MEMBER),
        optional(columns.ASSET),
        columns.SETPOINT,
        boolean("switched", "Whether it has used its one switch of the quarter-hour."),
        optional(columns.NET),
    ),
    "alone": table(
        "What each meter would have done outside the pool, with nothing sold.",
        *(column for column in operation.TABLES["readings"].columns if column.name != "origin"),
    ),
    "actual": table(
        "What each asset did. `dispatch` publishes it, which spares a file each day.",
        columns.START,
        columns.MEMBER,
        columns.ASSET,
        *operation.ACTUAL,
    ),
    "owners": table(
        "How each shared meter's bill was divided.",
        columns.MEMBER,
        text("owner", "The meter itself, for the part of one who was no member."),
        number("part", "These add up to 1."),
    ),
    "all_usage": table(
        "How hard each asset was worked.",
        *settlement.USAGE,
        boolean("is_published", "Whether the table `usage` has it. A file each day would else serve few."),
    ),
    "group_cover": table(
        "How much of the site's awards its bidding group's bids cover, in each quarter-hour.",
        number("up", "Upward.", "kW"),
        number("down", "Downward.", "kW"),
    ),
}
