"""Lets Airflow's processes share one SQLite file. Each loads this by name; other databases are left alone."""

import sqlite3
from typing import Any

from sqlalchemy import Engine, event

__all__: list[str] = []


@event.listens_for(Engine, "connect")
def _wait_for_other_writers(connection: Any, _: Any) -> None:
    if isinstance(connection, sqlite3.Connection):
        connection.execute("PRAGMA busy_timeout = 20000")


@event.listens_for(Engine, "after_cursor_execute")
def _lock_at_a_savepoint(_: Any, cursor: Any, statement: str, *__: Any) -> None:
    # Creating a backfill reads and then writes in a savepoint, which fails at once if anyone wrote in
    # between. Writing first, a value that nothing uses, waits for the lock instead.
    if isinstance(cursor, sqlite3.Cursor) and statement.startswith("SAVEPOINT"):
        cursor.execute("PRAGMA user_version = 0")
