"""The field tables of docs/reference/site-fields.md, from the schema itself.

Run `python -m flexops.site.reference > docs/reference/site-fields.md` after changing a field.
"""

from collections.abc import Iterator
from datetime import time
from typing import Any, get_args

from flexops.assets import ASSET_TYPES
from flexops.core.calendar import EVERY_MONTH
from flexops.core.fields import EVERY_DAY, Role, Section
from flexops.site.control import LINK_TYPES
from flexops.site.markets import MARKET_TYPES
from flexops.site.schema import Site
from flexops.sources import SOURCE_TYPES

_INTRODUCTION = """\
# Site fields

Generated from the schema. [The site file](site-file.md) explains how values are written.
A field marked ~ may vary: it takes a number, a series, a sum of series, or bands."""


def reference() -> str:
    kinds = dict.fromkeys(
        kind
        for root in (Site, *ASSET_TYPES, *SOURCE_TYPES, *MARKET_TYPES, *LINK_TYPES)
        for kind in _sections(root)
    )
    return "\n\n".join([_INTRODUCTION, *map(_table, kinds)]) + "\n"


def _sections(annotation: Any) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        # A section with an open `type` only stands for its kinds.
        if "type" not in annotation.model_fields or not annotation.model_fields["type"].is_required():
            yield annotation
            for field in annotation.model_fields.values():
                yield from _sections(field.annotation)
    else:
        for argument in get_args(annotation):
            yield from _sections(argument)


def _table(kind: type[Section]) -> str:
    fields = dict(kind.written_fields())
    tag = fields.pop("type", None)
    title = f"`type: {tag.default}`" if tag else kind.__name__
    summary = (kind.__doc__ or "").split("\n\n")[0].replace("*", "·")
    lines = [f"## {title}", "", " ".join(summary.split())]
    if fields:
        lines += ["", "| Field | Default | Meaning |", "|---|---|---|"]
    for name, field in fields.items():
        varies = " ~" if any(isinstance(mark, Role) for mark in field.metadata) else ""
        default = "required" if field.is_required() else _shown(field.default)
        lines.append(f"| `{name}`{varies} | {default} | {' '.join((field.description or '').split())} |")
    return "\n".join(lines)


def _shown(default: Any) -> str:
    if default is None or default == () or isinstance(default, Section):
        return ""
    if default == EVERY_DAY:
        return "`daily`"
    if default == EVERY_MONTH:
        return "all"
    if isinstance(default, time):
        return f"`{default:%H:%M}`"
    return f"`{str(default).lower() if isinstance(default, bool) else default}`"


if __name__ == "__main__":
    print(reference(), end="")
