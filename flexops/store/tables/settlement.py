"""The day as it was paid for."""

from flexops.store.tables.columns import Table

TABLES: dict[str, Table] = {}
