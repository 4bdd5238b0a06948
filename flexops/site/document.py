"""YAML as plain text values, each with its line.

Every scalar stays text until the schema says what it is. YAML's own guesses would read an
unquoted 11:00 as 660, the member `no` as false and the meter 007 as 7.
"""

import re
from dataclasses import dataclass, field
from typing import Any
from unicodedata import normalize

import yaml

from flexops.core.errors import InputError

Place = tuple[str | int, ...]

MAX_DEPTH = 20
MAX_VALUES = 1_000_000
MAX_TEXT = 10_000
_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
# Word processors curl the quotes, which YAML then takes for part of the text.
_CURLY = re.compile(r"^[\u201c\u201e\u2018](.*)[\u201d\u201c\u2019]$")
_NULL, _MERGE = "tag:yaml.org,2002:null", "tag:yaml.org,2002:merge"


@dataclass(frozen=True)
class Origin:
    """Where a value was written."""

    file: str
    line: int
    column: str | None = None
    """In a spreadsheet; empty for a whole row."""

    def __str__(self) -> str:
        if self.column is None:
            return f"{self.file} line {self.line}"
        return f"{self.file} row {self.line}" + (self.column and f", column {self.column}")


@dataclass
class Document:
    name: str
    content: Any = None
    lines: dict[Place, int] = field(default_factory=dict)
    origins: dict[Place, Origin] = field(default_factory=dict)
    """Of the places that were filled in from a spreadsheet."""

    @classmethod
    def parse(cls, text: str, name: str) -> "Document":
        document = cls(name)
        try:
            document._refuse_excess(text)
            root = yaml.compose(text, _Loader)
        except yaml.YAMLError as error:
            raise InputError(_syntax_error(name, text, error)) from None
        document.content = None if root is None else document._read(root, ())
        return document

    def line(self, place: Place) -> int:
        """The line of a place or, if it is missing, of the section that should hold it."""
        while place and place not in self.lines:
            place = place[:-1]
        return self.lines.get(place, 1)

    def origin(self, place: Place) -> Origin:
        outward = (self.origins.get(place[:length]) for length in range(len(place), 0, -1))
        return next(filter(None, outward), None) or Origin(self.name, self.line(place))

    def _refuse_excess(self, text: str) -> None:
        """Composing recurses and aliases multiply, so both are measured on the flat stream of events."""
        values = 0
        sizes: dict[str | None, int] = {}
        opened: list[tuple[str | None, int]] = []
        for event in yaml.parse(text, _Loader):
            if isinstance(event, yaml.CollectionStartEvent):
                opened.append((event.anchor, values))
            elif isinstance(event, yaml.CollectionEndEvent):
                anchor, before = opened.pop()
                sizes[anchor] = values - before
            elif isinstance(event, yaml.ScalarEvent) and len(event.value) > MAX_TEXT:
                raise self._error(event, f"a value is over {MAX_TEXT:,} characters long. Check the quotes.")
            values += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
            if len(opened) > MAX_DEPTH:
                raise self._error(event, f"sections are nested more than {MAX_DEPTH} deep.")
            if values > MAX_VALUES:
                raise self._error(
                    event, f"it holds, or its aliases expand to, more than {MAX_VALUES:,} values."
                )
            if isinstance(event, yaml.AliasEvent) and any(event.anchor == anchor for anchor, _ in opened):
                raise self._error(event, f"aliases loop: *{event.anchor} is inside what it stands for.")

    def _read(self, node: yaml.Node, place: Place, depth: int = 0) -> Any:
        if depth > MAX_DEPTH:
            raise self._error(node, f"aliases nest sections more than {MAX_DEPTH} deep.")
        self.lines.setdefault(place, node.start_mark.line + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self._read(item, (*place, i), depth + 1) for i, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._read_fields(node, place, depth + 1)
        text = node.value.strip() if getattr(node, "style", None) else _CURLY.sub(r"\1", node.value.strip())
        # A path must keep the spelling that the disk has.
        text = text if place[-1:] in (("path",), ("file",)) else normalize("NFC", text)
        return None if node.tag == _NULL else text

    def _read_fields(self, node: yaml.MappingNode, place: Place, depth: int) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        inherited: list[yaml.Node] = []
        for key, value in node.value:
            if key.tag == _MERGE:
                inherited += value.value if isinstance(value, yaml.SequenceNode) else [value]
                continue
            if not isinstance(key, yaml.ScalarNode):
                raise self._error(key, "a field's name must be plain text.")
            name = key.value.strip().lower()
            if name in fields:
                raise self._error(
                    key, f"{name} is already set on line {self.line((*place, name))}. Keep one."
                )
            self.lines.setdefault((*place, name), key.start_mark.line + 1)
            fields[name] = self._read(value, (*place, name), depth)
        for parent in inherited:
            if not isinstance(parent, yaml.MappingNode):
                raise self._error(parent, "<< takes a set of fields.")
            fields = self._read(parent, place, depth) | fields
        return fields

    def _error(self, at: Any, cause: str) -> InputError:
        return InputError(f"{self.name} line {at.start_mark.line + 1}: {cause}")


def _syntax_error(name: str, text: str, error: yaml.YAMLError) -> str:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return f"{name}: this is not YAML text ({str(error).splitlines()[0]})."
    number = error.problem_mark.line
    line = "".join(text.splitlines()[number : number + 1])
    if "\t" in line[: len(line) - len(line.lstrip(" \t-"))]:
        return f"{name} line {number + 1}: this line is indented with a tab. Indent with spaces, not tabs."
    mend = "Write spaces, not tabs." if "\t" in line else "Check the indentation, brackets and quotes."
    opened = f" (in what starts on line {error.context_mark.line + 1})" if error.context_mark else ""
    return f"{name} line {number + 1}: {error.problem}{opened}. {mend}"
