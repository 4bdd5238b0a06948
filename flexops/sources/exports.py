"""The exports that are recognised without settings. Add a new one to `EXPORTS`.

Each gives the layout of a sheet that it knows by its headings, and None for any other.
"""

import re
from dataclasses import replace
from datetime import UTC, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from flexops.core.errors import InputError
from flexops.core.text import tidy
from flexops.sources.files.layout import Layout, time_kinds, timed
from flexops.sources.files.sheet import UNIT_HEADINGS, Sheet
from flexops.sources.files.stamps import bare_words, is_end_heading, words_of

_SMARD_RESOLUTION = re.compile(r" (Originalaufl|Berechnete Aufl)\S{1,2}sungen$", re.I)
_NORD_POOL_PRICE = re.compile(r"(?<=Price \()([A-Z]{3})\)$", re.I)
_FINGRID_PRICE = re.compile(r"(up|down).regulati\w+.price.in.the.balancing.energy.market", re.I)
_DATAHUB_LENGTHS = {"PT15M": timedelta(minutes=15), "PT1H": timedelta(hours=1), "PT60M": timedelta(hours=1)}
_E_REDES_REGISTERED = re.compile(r"(consumo|inje\w+) registad[oa](?: ativa)? (k ?wh?)")
_FLUVIUS_REGISTER = re.compile(
    r"(?:(afname|offtake|prelevement|consumption|consommation)|injectie|injection)"
    r"(?: (?:de )?(?:dag|nacht|day|night|jour|nuit))?"
)
_FLUVIUS_NOTHING = re.compile(r"geen verbruik|no consumption|(?:pas de|aucune) consommation")
_SWITCHED = {"on": "1", "off": "0"}


def _smard(sheet: Sheet) -> Layout | None:
    """SMARD, the German regulator's market data, downloaded in German."""
    if not any(map(_SMARD_RESOLUTION.search, sheet.header)):
        return None
    table = timed(sheet)
    return replace(
        table,
        values={i: _SMARD_RESOLUTION.sub("", heading) for i, heading in table.values.items()},
        zone=ZoneInfo("Europe/Berlin"),
        # 1.234 is a thousand here, unless a spreadsheet has saved the file again in its own way.
        decimal="comma" if sheet.delimiter == ";" and _is_german(sheet, table) else None,
    )


def _is_german(sheet: Sheet, table: Layout) -> bool:
    cells = sheet.cells(list(range(min(len(sheet.lines), 100))), list(table.values))
    return not cells.str.contains(r"\.\d\d?$").any()


def _nord_pool(sheet: Sheet) -> Layout | None:
    """The CSV downloads of Nord Pool's data portal."""
    if sheet.find(*(f"delivery start {clock}" for clock in ("cet", "cest", "eet", "utc"))) is None:
        return None
    table = timed(sheet)
    # Its prices are headed with the currency alone.
    values = {i: _NORD_POOL_PRICE.sub(r"\1/MWh)", heading) for i, heading in table.values.items()}
    return replace(table, values=values)


def nord_pool_records(document: Any, file: str) -> list[dict[str, Any]] | None:
    """A saved day-ahead reply as a table with a column for each area."""
    if not isinstance(document, dict) or "deliveryDateCET" not in document:
        return None
    entries = document.get("multiAreaEntries") or document.get("multiIndexEntries")
    if not entries:
        day = str(document["deliveryDateCET"])[:10]
        raise InputError(
            f"{file}: no data. Nord Pool had not published {day}. Fetch it again after 13:00 CET."
        )
    try:
        return [
            {"start": entry["deliveryStart"], "end": entry["deliveryEnd"]}
            | {f"{area} ({document['currency']}/MWh)": price for area, price in entry["entryPerArea"].items()}
            for entry in entries
        ]
    except (KeyError, TypeError, AttributeError):
        raise InputError(
            f"{file}: this Nord Pool reply lacks a time, price or currency. Fetch it again."
        ) from None


def _fingrid(sheet: Sheet) -> Layout | None:
    """Fingrid's open data as CSV. Its local columns ignore winter time, so only those in UTC are read."""
    if not any(map(_FINGRID_PRICE.fullmatch, sheet.header)):
        return None
    table = timed(sheet)
    # The export states no unit. That of other data sets is the source's to give.
    values = {
        i: f"{match[1].lower()}_price [EUR/MWh]" if (match := _FINGRID_PRICE.fullmatch(heading)) else heading
        for i, heading in table.values.items()
    }
    return replace(table, values=values)


def _datahub(sheet: Sheet) -> Layout | None:
    """Finland's Datahub. A file does not say whether it holds consumption or production."""
    start, resolution = sheet.find("alkuaika"), sheet.find("resoluutio")
    # A spreadsheet may have spoilt the ä and the ö.
    value, unit = _like(sheet, r"m\S{1,4}r\S{1,2}"), _like(sheet, r"yksikk\S{1,2}tyyppi")
    if start is None or resolution is None or value is None or unit is None:
        return None
    codes = [code.strip().upper() for code in sheet.column(resolution)]
    for line, code in zip(sheet.lines, codes, strict=True):
        if code not in _DATAHUB_LENGTHS:
            raise InputError(
                f"{sheet.file} line {line}: the resolution is '{code[:20]}'. Export PT15M or PT1H."
            )

    points, kinds, qualities = (
        _cells(sheet, h) for h in ("mittauspisteen tunnus", "lukeman tyyppi", "laatu")
    )
    # An id that a spreadsheet has rounded to 6,43007E+17 tells no meters apart.
    if len({point for point in points if point.isdigit() and int(point[:20])}) < 2:
        points = ["energy"] * len(points)
    if len(set(kinds)) > 1:
        points = [f"{point}_{kind}" for point, kind in zip(points, kinds, strict=True)]
    return Layout(
        (start,),
        (),
        {value: ""},
        ZoneInfo("Europe/Helsinki"),
        labels=points,
        units=sheet.column(unit),
        lengths=[_DATAHUB_LENGTHS[code] for code in codes],
        overrides={row: "" for row, quality in enumerate(qualities) if quality.upper() == "MISSING"},
    )


def _like(sheet: Sheet, form: str) -> int | None:
    return next((i for i, heading in enumerate(sheet.header) if re.fullmatch(form, heading, re.I)), None)


def _cells(sheet: Sheet, heading: str) -> list[str]:
    column = sheet.find(heading)
    return [""] * len(sheet.lines) if column is None else list(map(tidy, sheet.column(column)))


def _e_redes(sheet: Sheet) -> Layout | None:
    """Portugal's distribution operator. Each stamp ends its quarter-hour, on the mainland's clock."""
    day, time = sheet.find("data"), sheet.find("hora")
    known = [_E_REDES_REGISTERED.fullmatch(" ".join(words_of(heading))) for heading in sheet.header]
    if day is None or time is None or not any(known):
        return None
    values = {i: heading for i, heading in enumerate(sheet.header) if "(" in heading} | {
        i: f"{'consumption' if match[1] == 'consumo' else 'injection'} ({match[2]})"
        for i, match in enumerate(known)
        if match
    }
    return Layout((), (day, time), values, ZoneInfo("Europe/Lisbon"), day_first=True, paired=True)


def _fluvius(sheet: Sheet) -> Layout | None:
    """Flanders' distribution operator, in three languages. Its day and night registers make one series."""
    register, volume, unit = (
        sheet.find("register", "registre"),
        sheet.find("volume"),
        sheet.find(*UNIT_HEADINGS),
    )
    if register is None or volume is None or unit is None:
        return None
    # The start comes first, unless the headings say otherwise.
    kinds = sorted(
        time_kinds(sheet).items(), key=lambda item: (item[1], is_end_heading(sheet.header[item[0]]))
    )
    registers = {
        cell: _FLUVIUS_REGISTER.fullmatch(" ".join(bare_words(cell))) for cell in set(sheet.column(register))
    }
    if [kind for _, kind in kinds] != ["clock", "clock", "date", "date"] or not any(registers.values()):
        return None
    time, end_time, day, end_day = (i for i, _ in kinds)
    joined = {cell: "consumption" if match[1] else "injection" for cell, match in registers.items() if match}
    labels = [joined.get(cell) or tidy(cell) for cell in sheet.column(register)]
    if (ean := sheet.find("ean", "ean code", "code ean")) is not None and len(set(sheet.column(ean))) > 1:
        labels = [f"{tidy(code)}_{label}" for code, label in zip(sheet.column(ean), labels, strict=True)]
    status = _like(sheet, r".*validati.*")
    statuses = [] if status is None else zip(sheet.column(status), sheet.column(volume), strict=True)
    return Layout(
        (day, time),
        (end_day, end_time),
        {volume: ""},
        ZoneInfo("Europe/Brussels"),
        labels=labels,
        units=sheet.column(unit),
        # A blank is zero only where its status says "no consumption".
        overrides={
            row: "0"
            for row, (said, cell) in enumerate(statuses)
            if not cell.strip() and _FLUVIUS_NOTHING.fullmatch(" ".join(words_of(said)))
        },
        day_first=True,
        paired=True,
    )


def _home_assistant(sheet: Sheet) -> Layout | None:
    """Home Assistant's history download: a row whenever an entity's state changes."""
    entity, state = sheet.find("entity id"), sheet.find("state")
    stamp = sheet.find("last changed", "last updated")
    if entity is None or state is None or stamp is None:
        return None
    labels = list(map(tidy, sheet.column(entity)))
    words = (cell.strip().lower() for cell in sheet.column(state))
    return Layout(
        (stamp,),
        (),
        {state: sheet.header[state]},
        UTC,
        labels=labels,
        overrides={row: _SWITCHED[word] for row, word in enumerate(words) if word in _SWITCHED},
        on_change=True,
        heading=sheet.header[state] if len(set(labels)) == 1 else None,
    )


EXPORTS = (_smard, _nord_pool, _fingrid, _datahub, _e_redes, _fluvius, _home_assistant)
