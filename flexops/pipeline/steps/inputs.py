"""A day's series: read them, check them, and hand them to the planners only once they have passed."""

from collections import defaultdict
from dataclasses import asdict, dataclass
from datetime import date
from functools import partial

import polars as pl

from flexops.core.errors import FlexopsError, InputError
from flexops.core.fields import Series
from flexops.core.flag import Flag
from flexops.core.time import Floats
from flexops.forecast.history import QUARTERS_A_DAY, History
from flexops.forecast.repair import first_given, is_lacking, with_stand_ins
from flexops.forecast.seasonal import rows_of
from flexops.pipeline.flags import raise_flags
from flexops.pipeline.record import claim_day
from flexops.pipeline.run import Run
from flexops.pipeline.steps.estimates import estimate, estimated_members, may_estimate
from flexops.pipeline.steps.readiness import UNREADY, unready_findings
from flexops.quality.direction import direction_findings
from flexops.quality.findings import Finding, check_inputs
from flexops.quality.measures import as_inputs
from flexops.quality.plausibility import series_traits
from flexops.quality.sensors import RUNNING_TOTAL, running_totals, stuck_findings
from flexops.quality.stand_ins import stand_ins
from flexops.site.digest import digest_of
from flexops.site.document import Place
from flexops.site.file import locate
from flexops.site.inputs import Inputs
from flexops.site.schema import Site, Use
from flexops.sources.file import FileSource
from flexops.store.parquet import schema

_ERRORS_SHOWN = 10
_ALIKE_SHOWN = 3
_TOTALS_DAYS = 5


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


def ingest(run: Run) -> Ingested:
    """Write the `inputs` table."""
    site = run.site
    claim_day(run)
    try:
        readings = _readings(run)
        inputs = _known_or_repaired(run, readings)
    except InputError as error:
        # An earlier run's inputs must not pass for this one's.
        for table in ("validation", "inputs"):
            run.store.drop(table, site.name, run.day)
        if run.market.sends:
            _store_findings(run, [Finding("sources", "readable", "error", message=str(error))], digest="")
        raise
    with run.store.locked(*run.place):
        run.store.write("inputs", site.name, run.day, inputs)
    flags = [Flag("source_down", problem) for problem in run.feed.problems()] + _doubts(readings)
    raise_flags(run, "ingest", flags, hourly=False)
    forecast = inputs.filter(origin="forecast")["series"].n_unique()
    return Ingested(run.day, len(site.series()), len(site.horizon(run.day)), forecast, flags)


def validate(run: Run) -> Validated:
    """Write the `validation` table, estimating the few members that fail. An error is raised."""
    with run.store.locked(*run.place):
        return Validated(_validate(run))


def _validate(run: Run) -> list[str]:
    site, horizon, aligned, file = run.site, run.site.horizon(run.day), _stored_inputs(run), _SiteFile(run)

    def check(inputs: pl.DataFrame) -> list[Finding]:
        return list(check_inputs(site, horizon, inputs, file.locate))

    findings = check(aligned)
    if may_estimate(site, aligned, findings) and (
        passed := estimate(aligned, findings, _history_of(run, aligned), horizon, run.feed.as_of, check)
    ):
        aligned, findings = passed
        run.store.write("inputs", *run.place, aligned)
    replaced = [*stand_ins(site, horizon, aligned), *stuck_findings(site, run.feed.stuck())]
    flags = [Flag(found.check, found.message) for found in replaced if found.message]
    raise_flags(run, "validate", flags, hourly=False)

    findings += [
        *replaced,
        *unready_findings(run),
        *direction_findings(site, partial(_last_week, run), file.locate),
    ]
    _store_findings(run, findings, _digest(site, aligned))

    if errors := _lines(findings, "error"):
        if len(errors) > _ERRORS_SHOWN:
            errors[_ERRORS_SHOWN:] = [f"… and {len(errors) - _ERRORS_SHOWN} more in the validation table."]
        raise InputError("\n".join(errors))
    return _lines(findings, "warning")


def _store_findings(run: Run, findings: list[Finding], digest: str) -> None:
    rows = [asdict(finding) | {"digest": digest} for finding in findings]
    run.store.write("validation", *run.place, pl.DataFrame(rows, schema=schema("validation")))


def read_inputs(run: Run) -> Inputs:
    """The day's series, if these very values passed validation for this very site."""
    site, aligned = run.site, _stored_inputs(run)
    checked = run.store.has("validation", site.name, run.day)
    results = run.store.read("validation", site.name, run.day) if checked else None
    if results is None or set(results["digest"]) != {_digest(site, aligned)}:
        raise FlexopsError(
            f"The inputs of {site.name} for {run.day} are not validated as they now are. Run that day."
        )
    errors = results.filter(outcome="error")["message"]
    if len(errors):
        raise InputError(f"The inputs of {site.name} for {run.day} failed validation:\n{errors[0]}")
    return as_inputs(aligned, site.horizon(run.day))


def read_estimated(run: Run) -> frozenset[str]:
    """The members that validation had to estimate."""
    return estimated_members(run.site, _stored_inputs(run))


def read_unoffered(run: Run) -> frozenset[str]:
    """The members that offer nothing: the estimated ones, and those whose devices were not ready."""
    unready = run.rows("validation").filter(check=UNREADY)["member"] if run.site.control.link else ()
    return read_estimated(run) | frozenset(unready)


def _readings(run: Run) -> pl.DataFrame:
    site, horizon = run.site, run.site.horizon(run.day)
    uses, file = site.series(), _SiteFile(run)

    def named_by(name: str) -> str:
        return f"{file.where(uses[name])}: {uses[name].place}"

    return run.feed.readings(uses, (horizon.start, horizon.end), named_by)


def _doubts(readings: pl.DataFrame) -> list[Flag]:
    """About values that were read one way, and could have been read another."""
    doubted = readings.drop_nulls(["value", "fault"]).unique("fault", keep="first", maintain_order=True)
    flags = [Flag("ambiguous", f"{file}: {doubt}.") for file, doubt in doubted.select("file", "fault").rows()]
    if len(flags) > _ALIKE_SHOWN:
        return [Flag("ambiguous", f"{flags[0].message} There are {len(flags) - 1} more such series.")]
    return flags


def _known_or_repaired(run: Run, readings: pl.DataFrame) -> pl.DataFrame:
    feed, horizon, traits = run.feed, run.site.horizon(run.day), series_traits(run.site)

    def hourly(names: list[str]) -> Floats:
        history = feed.history(horizon).only(names)
        rows = rows_of(history, horizon)
        return history.as_read(slice(rows.start - _TOTALS_DAYS * QUARTERS_A_DAY, rows.stop), feed.as_of)[::4]

    inputs = first_given(readings, feed.sources, traits, horizon, feed.as_of, lambda: feed.history(horizon))
    is_total = pl.col("series").is_in(running_totals(inputs, traits, hourly))
    return _repaired(run, inputs, readings).with_columns(
        value=pl.when(~is_total).then("value"),
        note=pl.when(is_total).then(pl.lit(RUNNING_TOTAL)).otherwise("note"),
    )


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


def _last_week(run: Run, series: Series) -> Floats:
    """Its quarter-hours as they were read, with those of the day itself. What is not yet known is NaN."""
    history = run.feed.history(horizon := run.site.horizon(run.day)).only([series.series])
    rows = rows_of(history, horizon)
    return history.as_read(slice(rows.start - 7 * QUARTERS_A_DAY, rows.stop), run.feed.as_of)[:, 0]


def _stored_inputs(run: Run) -> pl.DataFrame:
    site = run.site
    aligned = run.store.read("inputs", site.name, run.day)
    same_periods = aligned.is_empty() or set(aligned["start"].unique()) == set(site.horizon(run.day).starts)
    if not same_periods or set(aligned["series"].unique()) != set(site.series()):
        raise FlexopsError(
            f"{site.name} has changed since its inputs for {run.day} were read. Run the day again."
        )
    return aligned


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
        self._site = run.site

    def locate(self, use: Use) -> tuple[str, int]:
        place: Place = ()
        if use.member:
            place += ("members", [member.id for member in self._site.members].index(use.member.id))
            if use.asset:
                place += ("assets", [asset.id for asset in use.member.assets].index(use.asset.id))
        return locate(self._site.file, (*place, *use.field.split(".")))

    def where(self, use: Use) -> str:
        return "{} line {}".format(*self.locate(use))
