"""E-REDES, Portugal's distribution operator. Each stamp ends its quarter-hour, on the mainland's clock."""

import re
from zoneinfo import ZoneInfo

from flexops.sources.layout import Layout
from flexops.sources.sheet import Sheet

_REGISTERED = re.compile(r"(consumo|inje\w+) registad[oa](?:, ativa)? (\(kWh?\))", re.I)


def layout(sheet: Sheet) -> Layout | None:
    day, time = sheet.find("data"), sheet.find("hora")
    if day is None or time is None or not any(map(_REGISTERED.fullmatch, sheet.header)):
        return None
    values = {i: _english(heading) for i, heading in enumerate(sheet.header) if "(" in heading}
    return Layout((), (day, time), values, ZoneInfo("Europe/Lisbon"), day_first=True, paired=True)


def _english(heading: str) -> str:
    if not (match := _REGISTERED.fullmatch(heading)):
        return heading
    return f"{'consumption' if match[1].lower() == 'consumo' else 'injection'} {match[2]}"
