"""One file for each format or service, each giving tidy series. Register a new type here."""

from flexops.sources.file import FileSource
from flexops.sources.source import Source

SOURCE_TYPES: tuple[type[Source], ...] = (FileSource,)
