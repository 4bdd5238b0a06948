"""The series as used, and their checks."""

from flexops.store.tables import columns
from flexops.store.tables.columns import integer, number, optional, table, text, timestamp

TABLES = {
    "inputs": table(
        "Each series that the site names, in each period, before `scale` and `add`.",
        columns.SERIES,
        columns.START,
        optional(number("value", "In the source's unit; empty unless the whole period is covered.")),
        text(
            "origin",
            "`given` by a source, or `forecast` because it was not yet known. For faulty data: from a "
            "`fallback` source, `filled` over a short gap, `substituted` by the forecast, or `estimated`.",
        ),
        integer("repeats", "How many readings in the period repeat a time that another gives."),
        number("spread", "The largest difference between such readings; 0 if they agree."),
        optional(text("note", "Why the value is empty or replaced, or which readings repeat.")),
        columns.FILE,
        columns.LINE,
    ),
    "validation": table(
        "A row for each finding, and one for each check that passed. A field's first error hides its others.",
        text(
            "suite",
            "`sources`, `forecasts`, `tariffs`, `balancing_prices` or `devices`; `repair` for a stand-in.",
        ),
        text("check", "The check's name in its suite, or the stand-in's `origin`."),
        text("outcome", "`passed`, `warning` or `error`."),
        optional(columns.MEMBER),
        optional(columns.ASSET),
        optional(text("field", "The field of the site file.")),
        optional(columns.SERIES),
        optional(timestamp("start", "The first period at fault.")),
        integer("periods", "How many periods are at fault."),
        optional(number("value", "The value in the first of them, in the field's unit.")),
        columns.FILE,
        columns.LINE,
        optional(text("message", "The place, the cause and the mend.")),
        text("digest", "Identifies the inputs and the site's quantities that were checked."),
    ),
}
