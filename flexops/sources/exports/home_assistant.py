"""Home Assistant's history download: a row whenever an entity's state changes."""

from datetime import UTC

from flexops.core.text import tidy
from flexops.sources.files.layout import Layout
from flexops.sources.files.sheet import Sheet

_SWITCHED = {"on": "1", "off": "0"}


def layout(sheet: Sheet) -> Layout | None:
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
