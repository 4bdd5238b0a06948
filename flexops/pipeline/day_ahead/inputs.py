"""A day's series: read them, check them, and hand them to the planners only once they have passed."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from datetime import date, datetime
from functools import partial

import polars as pl

from flexops.core.errors import InputError
from flexops.core.flag import Flag
from flexops.core.text import listed
from flexops.core.time import DAY, HOUR, quarter_of
from flexops.forecast.history import History
from flexops.forecast.repair import (
    first_given,
    is_lacking,
    with_newcomers,
    with_rate_forecast,
    with_stand_ins,
)
from flexops.ledger.entry import Kind
from flexops.pipeline.day_ahead.drafts import UNRELIABLE, append, require_plannable, required
from flexops.pipeline.day_ahead.estimates import estimate, estimated_members, may_estimate
from flexops.pipeline.run import Run
from flexops.pipeline.uncertainty import new_members
from flexops.quality.findings import Finding, check_inputs
from flexops.quality.series_checks import (
    direction_findings,
    never_exporting,
    newcomers,
    refused_findings,
    stand_ins,
    stuck_findings,
)
from flexops.quality.suites import series_traits
from flexops.site.digest import digest_of
from flexops.site.document import Place
from flexops.site.file import locate
from flexops.site.schema import Site, Use
from flexops.site.series import first_use
from flexops.sources.file import FileSource
from flexops.store.parquet import schema

_ERRORS_SHOWN = 10
_ALIKE_SHOWN = 3


@dataclass(frozen=True)
class Ingested:
    day: date
    series: int
    periods: int
    forecast_series: int
    """How many were not yet known."""
    flags: list[Flag]


@dataclass(frozen=True)
class Validated:
    warnings: list[str]
    estimated: frozenset[str] = frozenset()
    """The members that had to be."""


def ingest(run: Run) -> Ingested:
    """Draft the `inputs` table."""
    require_plannable(run)
    try:
        readings = _readings(run)
        inputs = _known_or_repaired(run, readings)
    except InputError as error:
        unreadable = _findings_frame([Finding("sources", "readable", "error", message=str(error))], digest="")
        append(run, Kind.INGEST, {"validation": unreadable}, (), reason=str(error))
        raise
    flags = [Flag("source_down", problem) for problem in run.feed.problems()] + _ambiguities(readings)
    append(run, Kind.INGEST, {"inputs": inputs}, (), flags=flags)
    forecast = inputs.filter(origin="forecast")["series"].n_unique()
    return Ingested(run.day, len(run.site.series()), len(run.site.horizon(run.day)), forecast, flags)


def validate(run: Run) -> Validated:
    """Draft the `validation` table, estimating the few members that fail. An error is raised."""
    site, horizon, file, ingested = (
        run.site,
        run.site.horizon(run.day),
        _SiteFile(run),
        required(run, Kind.INGEST),
    )
    aligned, tables = run.rows_of(ingested, "inputs"), {}

    def check(inputs: pl.DataFrame) -> list[Finding]:
        return list(check_inputs(site, horizon, inputs, file.locate))

    findings = check(aligned)
    if may_estimate(site, aligned, findings) and (
        passed := estimate(aligned, findings, _history_of(run, aligned), horizon, run.feed.as_of, check)
    ):
        aligned, findings = passed
        tables["inputs"] = aligned
    replaced = [
        *stand_ins(site, horizon, aligned),
        *stuck_findings(site, run.feed.stuck()),
        *newcomers(site, run.feed.unheard_of(horizon)),
    ]
    findings += [
        *replaced,
        *_unreliable(run),
        *refused_findings(site, _refused_lately(run)),
        *never_exporting(site, run.feed.last_week),
        *direction_findings(site, run.feed.last_week, file.locate),
    ]
    tables["validation"], errors = (
        _findings_frame(findings, _digest(site, aligned)),
        _lines(findings, "error"),
    )
    flags = [Flag(found.check, found.message) for found in replaced if found.message]
    append(run, Kind.VALIDATE, tables, [ingested], flags=flags, reason=errors[0] if errors else None)
    if errors:
        if len(errors) > _ERRORS_SHOWN:
            errors[_ERRORS_SHOWN:] = [f"… and {len(errors) - _ERRORS_SHOWN} more in the validation table."]
        raise InputError("\n".join(errors))
    return Validated(_lines(findings, "warning"), estimated_members(site, aligned))


def _findings_frame(findings: list[Finding], digest: str) -> pl.DataFrame:
    return pl.DataFrame([asdict(finding) | {"digest": digest} for finding in findings], schema("validation"))


def _unreliable(run: Run) -> Iterator[Finding]:
    """A linked member sells nothing until its devices are steered and its load has some history."""
    causes = dict.fromkeys(new_members(run.feed), "less than a day of load is on record")
    alike = defaultdict(list)
    for member, cause in ({**causes, **run.plant.unreliable_members()} if run.site.sells else {}).items():
        alike[cause].append(member)
    for cause, members in alike.items():
        message = f"Nothing is offered of {listed(members)}, because {cause}."
        for member in members:
            yield Finding(
                "devices",
                UNRELIABLE,
                "warning",
                member=member,
                message=message * (member == members[0]) or None,
            )


def _readings(run: Run) -> pl.DataFrame:
    site, horizon = run.site, run.site.horizon(run.day)
    if not any(member.share_of(horizon.periods).any() for member in site.members):
        raise InputError(f"{site.file}: nobody is a member on {run.day}. Check the members' from and until.")

    def named_by(name: str) -> str:
        use = first_use(site, name)
        return f"{_SiteFile(run).where(use)}: {use.place}"

    return run.feed.readings(series_traits(site), (horizon.start, horizon.end), named_by)


def _ambiguities(readings: pl.DataFrame) -> list[Flag]:
    """About values that were read one way, and could have been read another."""
    ambiguous = readings.drop_nulls(["value", "fault"]).unique("fault", keep="first", maintain_order=True)
    flags = [
        Flag("ambiguous", f"{file}: {remark}.") for file, remark in ambiguous.select("file", "fault").rows()
    ]
    if len(flags) > _ALIKE_SHOWN:
        return [Flag("ambiguous", f"{flags[0].message} There are {len(flags) - 1} more such series.")]
    return flags


def _known_or_repaired(run: Run, readings: pl.DataFrame) -> pl.DataFrame:
    feed, horizon, traits = run.feed, run.site.horizon(run.day), series_traits(run.site)
    planned = readings.filter(pl.col("series").is_in(list(run.site.series())))
    inputs = first_given(planned, feed.sources, traits, horizon, feed.as_of, lambda: feed.history(horizon))
    inputs = with_rate_forecast(inputs, traits)
    return _repaired(run, with_newcomers(inputs, traits, feed.unheard_of(horizon), horizon), planned)


def _repaired(run: Run, inputs: pl.DataFrame, readings: pl.DataFrame) -> pl.DataFrame:
    site, horizon = run.site, run.site.horizon(run.day)
    lacking = inputs.filter(is_lacking().any().over("series"))
    if lacking.is_empty():
        return inputs
    # A web source may be late. A file without the day is more likely the wrong file, or the wrong day.
    on_the_web = [i for i, source in enumerate(run.feed.sources) if not isinstance(source, FileSource)]
    late = set(readings.filter(pl.col("source").is_in(on_the_web))["series"])
    why = partial(run.feed.why_unknown, horizon=horizon, days=site.repair.max_age_days)
    mended = with_stand_ins(
        lacking, _history_of(run, lacking), horizon, run.feed.as_of, site.repair, late, why
    )
    return pl.concat([inputs.join(lacking, on="series", how="anti"), mended]).sort("series", "start")


def _history_of(run: Run, inputs: pl.DataFrame) -> History:
    """With the table's series, in its order."""
    history = run.feed.history(run.site.horizon(run.day))
    return history.only(inputs["series"].unique(maintain_order=True).to_list())


def _refused_lately(run: Run) -> dict[str, tuple[datetime, str]]:
    """The measurements of the last 24 hours that no forecast or bill will use. A stuck one is told apart."""
    feed, now = run.feed, quarter_of(run.at)
    last_day = replace(run.site.quarters(run.day), start=now - DAY, end=now - HOUR)
    names = sorted(
        {name for name, own in series_traits(run.site).items() if not own.is_part} - feed.stuck().keys()
    )
    found = feed.unusable(last_day, names) if feed.has_sensors else {}
    return {name: (one.since, one.cause) for name, one in found.items() if one.is_read}


def _digest(site: Site, aligned: pl.DataFrame) -> str:
    checked = (
        site.members,
        site.tariff,
        site.pool,
        site.reserve,
        site.repair,
        site.timezone,
        site.latitude,
        site.longitude,
        *filter(None, [site.currency]),
    )
    values = aligned.select("series", "value", "spread").write_csv()
    return digest_of(checked, values).decode()[:16]


def _lines(findings: list[Finding], outcome: str) -> list[str]:
    """The messages, with one line for a fault that many fields share, such as a missing row."""
    alike: dict[object, list[str]] = defaultdict(list)
    for finding in findings:
        if finding.outcome == outcome and finding.message:
            # Each estimated member keeps a line of its own.
            whose = finding.member if finding.check == "estimated" else None
            alike[finding.check, finding.file, finding.line, finding.start, whose].append(finding.message)
    lines: list[str] = []
    for messages in alike.values():
        summary = f"{messages[0]} The same check fails for {len(messages) - 1} more fields."
        lines += [summary] if len(messages) > _ALIKE_SHOWN else messages
    return lines


class _SiteFile:
    """Finds a field's line. The file is parsed for that only when something is wrong."""

    def __init__(self, run: Run) -> None:
        self._site = run.runs.site

    def locate(self, use: Use) -> tuple[str, int]:
        place: Place = ()
        if use.member:
            place += ("members", i := [member.id for member in self._site.members].index(use.member.id))
            if use.asset:
                place += ("assets", [asset.id for asset in self._site.members[i].assets].index(use.asset.id))
        return locate(self._site.file, (*place, *use.field.split(".")))

    def where(self, use: Use) -> str:
        return "{} line {}".format(*self.locate(use))
