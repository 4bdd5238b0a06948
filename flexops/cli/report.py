"""`flexops report`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flexops.cli.options import Day, Out, SitePath
from flexops.cli.show import say, show_attention, warn
from flexops.core.errors import FlexopsError, InputError

if TYPE_CHECKING:
    from flexops.site.schema import Site
    from flexops.store.parquet import Store


def report(
    site: SitePath,
    day: Day,
    out: Out,
    to: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the page here instead, as one file to send.")
    ] = None,
    page: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="With --to: another stored page of that day, such as lead_time-0700."
        ),
    ] = None,
) -> None:
    """Write a day's page from its record, list what needs attention, and publish any table that was lost."""
    from flexops.core.basis import Mode
    from flexops.ledger.upgrade import open_ledger
    from flexops.pipeline.report import PAGE
    from flexops.report.day import day_page
    from flexops.report.library import save_page
    from flexops.report.stored import StoredDay
    from flexops.store.parquet import Store

    if page and not to:
        raise InputError("--page copies a stored page. Add --to FILE to say where.")
    if to and (to.suffix.lower() not in (".html", ".htm") or to.is_dir() or not to.parent.is_dir()):
        raise InputError(f"{to}: --to must name an .html file, in a folder that exists.")
    own, file_error = _site_or_last_read(site, store := Store(out))
    if page and to:
        if (html := store.read_page(page.removesuffix(".html"), own.name, day)) is None:
            held = ", ".join(store.pages(own.name, day)) or "none"
            raise InputError(f"{out} holds no page {page} of {own.name} for {day}. It has: {held}.")
        _write_single_file(html, to)
        return
    stored, now = StoredDay(store, own, day, file_error), datetime.now(UTC)
    if not (stored.record.written or stored.record.was_run or len(stored["device_readings"])):
        raise InputError(f"{out} holds nothing of {own.name} for {day}. Check --out, or run that day.")
    replay = stored.record.mode in (None, Mode.REPLAY)
    show_attention(stored, now, replay)
    if to:
        _write_single_file(day_page(stored, now, replay=replay), to)
    else:
        open_ledger(out, own.name, own.timezone).publish_lost(day)
        say(f"The report is at {save_page(store, PAGE, own.name, day, day_page(stored, now, replay=replay))}")


def _site_or_last_read(path: Path, store: "Store") -> tuple["Site", str | None]:
    from flexops.report.stored import last_site_in
    from flexops.site.file import load_site, site_file

    try:
        return load_site(path), None
    except InputError as error:
        if not (site := last_site_in(store, site_file(path))):
            raise
        warn([f"{error} The report goes by the site file that the day was run on."])
        return site, str(error)


def _write_single_file(html: str, file: Path) -> None:
    from flexops.report.library import as_single_file
    from flexops.store.files import replace_file

    try:
        replace_file(file, as_single_file(html).encode())
    except OSError as error:
        raise FlexopsError(f"Could not write {file}: {error.strerror}. Mend that and run again.") from None
    say(f"The report is at {file}")
