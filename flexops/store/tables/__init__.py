"""Every table, declared once: what is written, and what docs/reference/tables.md says of it."""

from flexops.store.tables import day_ahead, inputs, lead_time, market, operation, runs, settlement

FORMAT_VERSION = 2
TABLES = {
    name: table
    for part in (inputs, day_ahead, market, operation, settlement, runs, lead_time)
    for name, table in part.TABLES.items()
}
DECLARED = TABLES | runs.UNPUBLISHED
"""With those that only the ledger holds."""
