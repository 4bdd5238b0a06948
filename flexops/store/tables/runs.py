"""The runs themselves, and what the ledger keeps of them besides the public tables."""

from flexops.store.tables.columns import (
    ASSET,
    BOOLEAN,
    INTEGER,
    MEMBER,
    NET,
    NUMBER,
    SERIES,
    SETPOINT,
    START,
    TEXT,
    TIMESTAMP,
    Column,
    TableSpec,
    optional,
    table,
)

TABLES: dict[str, TableSpec] = {
    "runs": table(
        "Each run that planned, operated or settled the day, whether or not it stands.",
        Column("run", TEXT, "Its id."),
        Column("job", TEXT, "`day_ahead`, `real_time` or `settlement`."),
        Column("mode", TEXT, "`live`, `rehearsal` or `replay`."),
        Column("at", TIMESTAMP, "The time that it was for."),
        Column("written_at", TIMESTAMP, "When it last wrote, by the real clock."),
        Column("last_step", TEXT, "The last step that it finished."),
        Column("stands", BOOLEAN, "Whether the tables hold its result. False if it failed or was replaced."),
        Column("site_version", TEXT, "Identifies the site file that it read.", nullable=True),
        Column("reason", TEXT, "Why its inputs were refused, or why it changed a settlement.", nullable=True),
        Column("dag_run", TEXT, "The id of its run in Airflow.", nullable=True),
    ),
}
UNPUBLISHED: dict[str, TableSpec] = {
    "series": table(
        "The values that a reschedule or a settlement went by.",
        SERIES,
        START,
        Column("value", NUMBER, "Empty where a meter was not read.", nullable=True),
        Column("known", BOOLEAN, "False if it is a forecast."),
    ),
    "unreliable": table("The assets that no bid of a reschedule may rest on.", MEMBER, ASSET),
    "commands_in_flight": table(
        "A simulated tracker's commands that have not acted yet.",
        Column("minute", INTEGER, "In the order in which they were given."),
        optional(MEMBER),
        optional(ASSET),
        SETPOINT,
        Column("switched", BOOLEAN, "Whether it has used its one switch of the quarter-hour."),
        optional(NET),
    ),
    "group_cover": table(
        "How much of the site's awards its bidding group's bids cover, in each quarter-hour.",
        Column("up", NUMBER, "Upward.", "kW"),
        Column("down", NUMBER, "Downward.", "kW"),
    ),
}
