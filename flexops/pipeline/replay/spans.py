"""Which days a backtest replays: all of a span, or sample weeks spread across it."""

from datetime import date

from flexops.core.errors import InputError
from flexops.core.time import DAY

WEEK_DAYS = 7


def days_to_replay(first: date, last: date, weeks: int | None = None) -> list[date]:
    """Each sample week lies in the middle of an equal part of the span."""
    if last < first:
        raise InputError(f"The last day, {last}, is before the first, {first}. Swap them.")
    if weeks is not None and weeks < 1:
        raise InputError(f"weeks is {weeks}. Sample at least one, or leave it out to replay every day.")
    count = (last - first).days + 1
    if weeks is None or weeks * WEEK_DAYS >= count:
        return [first + i * DAY for i in range(count)]
    starts = (((2 * part + 1) * count - weeks * WEEK_DAYS) // (2 * weeks) for part in range(weeks))
    return [first + (start + i) * DAY for start in starts for i in range(WEEK_DAYS)]
