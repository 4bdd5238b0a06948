"""The series as used, and their checks."""

from flexops.store.tables.columns import (
    ASSET,
    FILE,
    INTEGER,
    LINE,
    MEMBER,
    NUMBER,
    SERIES,
    START,
    TEXT,
    TIMESTAMP,
    Column,
    TableSpec,
    optional,
    table,
)

TABLES: dict[str, TableSpec] = {
    "inputs": table(
        "Each series that the site names, in each period, before `scale` and `add`.",
        SERIES,
        START,
        Column("value", NUMBER, "In the source's unit; empty unless the whole period is covered.", "", True),
        Column(
            "origin",
            TEXT,
            "`given` by a source, or `forecast` because it was not yet known. For faulty data: from a "
            "`fallback` source, `filled` over a short gap, `substituted` by the forecast, or `estimated`.",
        ),
        Column("repeats", INTEGER, "How many readings in the period repeat a time that another gives."),
        Column("spread", NUMBER, "The largest difference between such readings; 0 if they agree."),
        Column("note", TEXT, "Why the value is empty or replaced, or which readings repeat.", nullable=True),
        FILE,
        LINE,
    ),
    "validation": table(
        "A row for each finding, and one for each check that passed. A field's first error hides its others.",
        Column(
            "suite",
            TEXT,
            "`sources`, `forecasts`, `tariffs`, `balancing_prices` or `devices`; `repair` for a stand-in.",
        ),
        Column("check", TEXT, "The check's name in its suite, or the stand-in's `origin`."),
        Column("outcome", TEXT, "`passed`, `warning` or `error`."),
        optional(MEMBER),
        optional(ASSET),
        Column("field", TEXT, "The field of the site file.", nullable=True),
        optional(SERIES),
        Column("start", TIMESTAMP, "The first period at fault.", nullable=True),
        Column("periods", INTEGER, "How many periods are at fault."),
        Column("value", NUMBER, "The value in the first of them, in the field's unit.", nullable=True),
        FILE,
        LINE,
        Column("message", TEXT, "The place, the cause and the mend.", nullable=True),
        Column("digest", TEXT, "Identifies the inputs and the site's quantities that were checked."),
    ),
}
