"""Sites to try and to edit, with generated series. Register a new example here."""

import json
import re
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from functools import partial
from importlib.resources import files
from pathlib import Path

from flexops.core.errors import InputError
from flexops.core.fields import suggestion
from flexops.examples import days, meter_export, village
from flexops.examples.days import Place, csv_files
from flexops.site.file import SITE_FILE, parse_site

DEFAULT_EXAMPLE = "four-homes"
PORTO, ANTWERP = Place("Europe/Lisbon", 41.15, -8.61), Place("Europe/Brussels", 51.22, 4.40)
VAASA, OSIJEK = Place("Europe/Helsinki", 63.1, 21.6), Place("Europe/Zagreb", 45.55, 18.69)
GERMANY = Place("Europe/Berlin", 48.4, 10.0)

EXAMPLES: dict[str, Callable[[date, date], dict[str, str]]] = {
    "four-homes": partial(csv_files, days.four_homes, PORTO),
    "fifty-homes": partial(csv_files, days.fifty_homes, VAASA),
    "flemish-homes": partial(csv_files, days.flemish_homes, ANTWERP),
    "meter-export": meter_export.series,
    "offices": partial(csv_files, days.offices, OSIJEK),
    "plant-chp": partial(csv_files, days.plant("load", "heat"), GERMANY),
    "plant-heat-pump": partial(csv_files, days.plant("load", "heat", "outdoor"), GERMANY),
    "plant-heat-pump-pv": partial(csv_files, days.plant("load", "heat", "outdoor", "pv", "spot"), GERMANY),
    "village": village.series,
}
"""For each `NAME.yaml` in this folder, what makes its CSV files, by name, from a first to a last day."""

FIXED_DAYS = {"meter-export": meter_export.DAY_TO_PLAN, "village": village.DAY_TO_PLAN}
"""A day to plan, for each example whose series do not follow the calendar."""

_REACH = timedelta(days=366)


def write_example(example: str, folder: Path, site_name: str | None = None) -> None:
    """Write the site file, and series for a year either way unless they are fixed. Nothing is overwritten."""
    if example not in EXAMPLES:
        raise InputError(f"There is no example called {example}. {suggestion(example, EXAMPLES)}")

    site = _site_file(example, site_name)
    if site_name:
        # The name is tried before anything is written, on an example that needs no other file.
        parse_site(_site_file(DEFAULT_EXAMPLE, site_name), str(folder / SITE_FILE))
    today = datetime.now(UTC).date()
    series = EXAMPLES[example](today - _REACH, today + _REACH)
    for file in (folder / name for name in (SITE_FILE, *series)):
        if file.exists():
            raise InputError(f"{file} is already there, and was left as it is. Name another folder.")

    try:
        # The site file comes last, so that a running scheduler never finds it without its series.
        for name, text in (*series.items(), (SITE_FILE, site)):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with (folder / name).open("x", encoding="utf-8") as stream:
                stream.write(text)
    except OSError as error:
        raise InputError(f"{error.filename or folder}: {error.strerror}. Name another folder.") from None


def _site_file(example: str, name: str | None) -> str:
    text, quoted = (
        (files(__name__) / f"{example}.yaml").read_text("utf-8"),
        json.dumps(name, ensure_ascii=False),
    )
    return re.sub(r"(?m)^name: \S+", lambda _: f"name: {quoted}", text) if name else text
