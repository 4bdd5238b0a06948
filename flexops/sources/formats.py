"""Any supported file as readings. What it is shows in its content, never in its name."""

import gzip
import io
import re
import threading
import zipfile
import zlib
from datetime import UTC
from operator import itemgetter
from zoneinfo import ZoneInfo

import polars as pl
from cachetools import LRUCache, cached

from flexops.core.errors import InputError
from flexops.core.text import decode
from flexops.sources.columns import COLUMNS
from flexops.sources.exports import EXPORTS, nord_pool_records
from flexops.sources.files.layout import Layout, any_table, row_a_day
from flexops.sources.files.naming import named_and_converted, without_repeats
from flexops.sources.files.samples import differenced, held
from flexops.sources.files.settings import TableSettings
from flexops.sources.files.sheet import Sheet, csv_sheet, json_sheet, parquet_sheet, read_json, workbook_sheet
from flexops.sources.files.table import Table
from flexops.sources.files.workbook import MAX_UNPACKED_BYTES, is_workbook
from flexops.sources.services import entsoe, fingrid, omie, open_meteo
from flexops.sources.services.documents import GZIP, ZIP, reading, unpacked
from flexops.sources.services.values import frame
from flexops.sources.source import Span

_KEPT_BYTES, _LEAST_BYTES = 200_000_000, 500_000
_GROWTH = 10
"""A parsed table takes about this many times the bytes of its file."""

_PARSERS = [(module.recognises, module.parse) for module in (entsoe, fingrid, omie, open_meteo)]
_HEAD = 2000


def read_any(raw: bytes, name: str, zone: ZoneInfo | None, settings: TableSettings) -> pl.DataFrame:
    return joined(read_file(raw, name, zone, settings, None), zone, settings)


def read_file(
    raw: bytes, name: str, zone: ZoneInfo | None, settings: TableSettings, span: Span | None
) -> pl.DataFrame:
    """Its rows, for `joined`. With a `span`, those outside may be left out, but a series' first and last."""
    zone = ZoneInfo(settings.timezone) if settings.timezone else zone
    parsed = _kept(raw, name, zone, settings)[0] if span else _parsed(raw, name, zone, settings)
    if isinstance(parsed, Table):
        readings = parsed.readings(settings, span)
    elif settings.is_counter or settings.is_on_change:
        raise InputError(f"{name}: this is a web source's reply. Remove its counter and on_change.")
    else:
        readings = named_and_converted(parsed, name, settings)
    readings = readings.select(*(pl.col(column).cast(kind) for column, kind in COLUMNS.items()), "unit")
    if not (isinstance(parsed, Table) and parsed.is_sampled):
        readings = without_repeats(readings, settings.duplicates) if settings.duplicates else readings
        return readings.with_columns(is_sample=False, on_change=False)
    if len(parsed.layout.values) > 1 and not settings.is_counter:
        # A row of a wide log leaves blank what has not changed.
        is_written = pl.any_horizontal(pl.col("value", "fault").is_not_null())
        readings = readings.filter(is_written | (pl.col("start") == pl.min("start")))
    return readings.with_columns(is_sample=True, on_change=parsed.layout.on_change)


def joined(rows: pl.DataFrame, zone: ZoneInfo | None, settings: TableSettings) -> pl.DataFrame:
    """The rows of some files as readings in `COLUMNS` and `unit`, which is empty where none is known.

    A counter or a log runs on from one file to the next.
    """
    zone = ZoneInfo(settings.timezone) if settings.timezone else zone
    readings, is_sample = rows.drop("is_sample", "on_change"), rows["is_sample"]
    if not is_sample.any():
        return readings
    on_change = settings.is_on_change or rows["on_change"].any()
    return pl.concat(
        [readings.filter(~is_sample), _between(readings.filter(is_sample), zone, settings, on_change)]
    )


def _between(
    samples: pl.DataFrame, zone: ZoneInfo | None, settings: TableSettings, on_change: bool
) -> pl.DataFrame:
    """Rows from readings that were each taken at an instant."""
    if not on_change:
        samples = without_repeats(samples, settings.duplicates)
    # Periods are cut to the second, in which a state may change twice.
    samples = (
        samples.sort("series", "start", maintain_order=True)
        .with_columns(pl.col("start").dt.truncate("1s"))
        .unique(["series", "start"], keep="last", maintain_order=True)
    )
    return differenced(samples, zone or UTC, on_change) if settings.is_counter else held(samples)


@cached(LRUCache(_KEPT_BYTES, getsizeof=itemgetter(1)), condition=threading.Condition())
def _kept(
    raw: bytes, name: str, zone: ZoneInfo | None, settings: TableSettings
) -> tuple[Table | pl.DataFrame, int]:
    """With the bytes that it counts for. A backtest asks for one span after another of the same files."""
    return _parsed(raw, name, zone, settings), min(max(_GROWTH * len(raw), _LEAST_BYTES), _KEPT_BYTES)


def _parsed(raw: bytes, name: str, zone: ZoneInfo | None, settings: TableSettings) -> Table | pl.DataFrame:
    """A table, or the readings in a web source's reply."""
    if raw.startswith(GZIP):
        raw = _unpacked(raw, name)
    if raw.startswith(b"PAR1"):
        sheet = parquet_sheet(raw, name)
    elif is_workbook(raw, name):
        sheet = workbook_sheet(raw, name, settings.sheet)
    elif (reply := read_reply(raw, name)) is not None:
        return reply.with_columns(heading="series", is_uneven=pl.lit(False))
    else:
        sheet = _text_sheet(raw, name)
    return Table.of(*_laid_out(sheet, settings), zone, settings)


def _laid_out(sheet: Sheet, settings: TableSettings) -> tuple[Sheet, Layout]:
    """With the layout of a known export, or else what the headings and cells show."""
    if not sheet.lines:
        raise InputError(f"{sheet.file}: there are no rows under the header. Export it again.")
    if by_day := row_a_day(sheet, settings):
        return by_day
    if sheet.ragged:
        raise sheet.ragged
    layout = next(filter(None, (export(sheet) for export in EXPORTS)), None) or any_table(sheet)
    if not layout.values:
        raise InputError(f"{sheet.file}: there is no column beside the time. Add one for each series.")
    return sheet, layout


def _text_sheet(raw: bytes, name: str) -> Sheet:
    if raw.startswith(ZIP):
        raise InputError(f"{name}: this is an archive, or a damaged workbook. Save the table as CSV or xlsx.")
    text = decode(raw, name)
    if re.match(r'\s*(\[\s*[\[{\]]|\{\s*["}])', text):
        document = read_json(text, name)
        return json_sheet(nord_pool_records(document, name) or document, name)
    return csv_sheet(text, name)


def _unpacked(raw: bytes, name: str) -> bytes:
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_UNPACKED_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{name}: this gzip file is damaged or cut short. Fetch it again.") from None
    if len(content) > MAX_UNPACKED_BYTES:
        raise InputError(f"{name}: it unpacks to over {MAX_UNPACKED_BYTES // 10**6} MB. Split it.")
    return content


def read_reply(raw: bytes, name: str) -> pl.DataFrame | None:
    """A web source's saved reply as readings with a `unit` column, or None if it is no such reply."""
    head = _head(raw).removeprefix(b"\xef\xbb\xbf")
    parse = next((parse for recognises, parse in _PARSERS if recognises(head)), None)
    if parse is None:
        return None
    with reading(name):
        values = [value for document in unpacked(raw) for value in parse(document)]
    return frame(entsoe.marginal(values), name)


def _head(raw: bytes) -> bytes:
    """The start of the first document, so that a workbook or a large table is not unpacked in vain."""
    try:
        if raw.startswith(ZIP):
            with zipfile.ZipFile(io.BytesIO(raw)) as archive, archive.open(archive.infolist()[0]) as member:
                return member.read(_HEAD)
        return zlib.decompressobj(wbits=31).decompress(raw, _HEAD) if raw.startswith(GZIP) else raw[:_HEAD]
    except (zipfile.BadZipFile, zlib.error, IndexError, EOFError, RuntimeError, ValueError):
        return b""
