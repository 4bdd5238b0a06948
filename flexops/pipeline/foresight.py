"""Refusing a replay that would know the day's real values in advance, only because nobody said when."""

from collections.abc import Collection
from datetime import date

from flexops.core.errors import InputError
from flexops.core.fields import Role
from flexops.core.text import listed
from flexops.pipeline.run import Runs
from flexops.site.file import locate

_PUBLISHED = {Role.BUY, Role.SELL, Role.GAS, Role.POOL_PRICE, Role.REFERENCE_PRICE, Role.CAPACITY_PRICE}
_SET_AHEAD = {Role.RATING, Role.POOL_FEE, Role.OTHER}


def require_known(runs: Runs, day: date) -> None:
    """A series that is also measured is left out, since the source ahead of it is then a true forecast."""
    site, sources, uses = runs.site, runs.site.sources, runs.site.series()
    unstated = [i for i, s in enumerate(sources) if s.known == "ahead" and "known" not in s.model_fields_set]
    if not unstated:
        return
    roles = {part: use.role for use in uses.values() for part in getattr(use.quantity, "terms", ())}
    given = runs.settlement(day).feed.series_by_source(roles)
    measured = {name for i, names in given.items() if site.sources[i].known == "after" for name in names}
    lines = []
    for i in unstated:
        if names := sorted(given[i] - measured):
            file, line = locate(site.file, ("sources", i))
            source = getattr(sources[i], "path", None) or "this source"
            lines.append(
                f"{file} line {line}: {source} does not say when it is known, so a replay would foresee "
                f"{listed(names)}. Add {_likely({roles[name] for name in names})}, or known: ahead if its "
                "values really are known the day before."
            )
    if lines:
        raise InputError("\n".join(lines))


def _likely(roles: Collection[Role]) -> str:
    if set(roles) <= _PUBLISHED | _SET_AHEAD:
        return 'known: "14:00" if that is when it is published the day before, known: after if only later'
    return "known: after if it is measured"
