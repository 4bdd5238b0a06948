"""Finding the sources that hand a replay the day's real values in advance, only because nobody said when."""

from flexops.core.flag import Flag
from flexops.core.text import listed
from flexops.pipeline.run import Run


def foresight_flags(run: Run) -> list[Flag]:
    """A series that is also measured is left out, since the source ahead of it is then a true forecast."""
    sources = run.site.sources
    unstated = [i for i, s in enumerate(sources) if s.known == "ahead" and "known" not in s.model_fields_set]
    if not unstated:
        return []
    day = run.site.quarters(run.day)
    given = (
        run.feed.readings(run.site.series(), (day.start, day.end), str).select("source", "series").unique()
    )
    measured = {name for i, name in given.rows() if sources[i].known == "after"}
    flags = []
    for i in unstated:
        if names := sorted(set(given.filter(source=i)["series"]) - measured):
            name = getattr(sources[i], "path", None) or f"Source {i + 1} ({sources[i].type})"
            message = (
                f"{name} does not say when it is known, so the replay had perfect foresight of "
                f"{listed(names)}. Give it known: after if it is measured, its time if it is published, or "
                "known: ahead if that is true."
            )
            flags.append(Flag("foresight", message))
    return flags
