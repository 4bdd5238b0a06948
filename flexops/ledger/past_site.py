"""An earlier version of the site file, made to read from the files that there are today."""

from contextlib import suppress
from itertools import zip_longest

from flexops.core.errors import InputError
from flexops.core.fields import Series
from flexops.site.schema import Site
from flexops.sources.file import FileSource
from flexops.sources.source import Source, Span


def on_todays_files(site: Site, today: Site, span: Span) -> Site:
    """With those of its sources that are still there. Today's fill their gaps, with late data."""
    assert site.written
    repair = site.repair.model_copy(update={"accept": today.repair.accept})
    site = site.read_from(today.file, site.written).model_copy(update={"repair": repair})
    then, now = _scales(site), _scales(today)
    codes = {one.currency.code if one.currency else None for one in (site, today)}
    if len(codes) > 1 or any(then[name] != now[name] for name in then.keys() & now.keys()):
        # Today's sources may be in another currency, or hold a conversion that was then a scale.
        return site
    dropped = [one for one in site.sources if one not in today.sources]
    gone = [one for one in dropped if _is_gone(one, today, span)]
    sources = [one for one in site.sources if one not in gone]
    for old, new in zip_longest(dropped, (one for one in today.sources if one not in site.sources)):
        if new:
            takes_its_place = old in gone or (gone and gone == dropped)
            sources.append(new if takes_its_place else new.model_copy(update={"fallback": True}))
    return site.model_copy(update={"sources": tuple(sources)})


def _is_gone(source: Source, today: Site, span: Span) -> bool:
    """Whether its file has moved, or has a new layout that today's site file describes."""
    if not isinstance(source, FileSource):
        return False
    if source.path not in (one.path for one in today.sources if isinstance(one, FileSource)):
        return source.version(today.folder) is None
    with suppress(InputError):
        source.read(today.folder, today.zone, span)
        return False
    return True


def _scales(site: Site) -> dict[tuple[str, str], float]:
    uses = site.uses()
    return {(u.place, u.quantity.series): u.quantity.scale for u in uses if isinstance(u.quantity, Series)}
