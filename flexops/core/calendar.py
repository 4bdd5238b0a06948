"""Months and public holidays, as tariffs name them."""

import re
from contextlib import suppress
from datetime import date
from functools import lru_cache
from typing import Annotated, Any

from pydantic import BeforeValidator

EVERY_MONTH = frozenset(range(1, 13))
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905


def _months(value: Any) -> frozenset[int]:
    months = set()
    for word in [value] if isinstance(value, str | int) else value:
        name = str(word).strip().lower()
        named = [i for i, month in enumerate(_MONTHS, 1) if len(name) >= 3 and month.startswith(name)]
        if not named and not (name.isdecimal() and int(name) in EVERY_MONTH):
            raise ValueError(
                f"names {word}, which is no month. List them like [11, 12, 1] or [nov, dec, jan]."
            )
        months.add(named[0] if named else int(name))
    if not months:
        raise ValueError("is empty. Name a month, or remove it.")
    return frozenset(months)


def _holidays(value: Any) -> tuple[str, ...]:
    entries = tuple(
        str(word).strip().upper() for word in ([value] if isinstance(value, str | date) else value)
    )
    for entry in entries:
        try:
            _days_of(entry, 2025)
        except (NotImplementedError, ValueError):
            raise ValueError(
                f"names {entry}, which is neither a known country or region nor a date. "
                "Write it like BE, DE-BY or 2026-12-24."
            ) from None
    return entries


Months = Annotated[frozenset[int], BeforeValidator(_months)]
Holidays = Annotated[tuple[str, ...], BeforeValidator(_holidays)]
"""Countries and regions by their ISO codes, and single dates."""


def is_holiday(day: date, calendar: tuple[str, ...]) -> bool:
    return any(day in _days_of(entry, day.year) for entry in calendar)


@lru_cache(maxsize=256)
def _days_of(entry: str, year: int) -> frozenset[date]:
    with suppress(ValueError):
        return frozenset([date.fromisoformat(entry)])
    if not re.fullmatch(r"[A-Z]{2}(-\w+)?", entry):
        raise ValueError(entry)
    # Only a site that names a country pays for the import.
    from holidays import country_holidays

    country, _, region = entry.partition("-")
    return frozenset(country_holidays(country, subdiv=region or None, years=year))
