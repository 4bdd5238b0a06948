"""`flexops check`."""

from tempfile import TemporaryDirectory

from flexops.cli.options import Day, SitePath
from flexops.cli.show import say, warn
from flexops.core.errors import InputError


def check(site: SitePath, day: Day) -> None:
    """Validate a site and one day's inputs."""
    from flexops.airflow.sites import login_warnings
    from flexops.pipeline.day_ahead import inputs
    from flexops.pipeline.feed import require_tokens
    from flexops.pipeline.run import ReplayRuns
    from flexops.pipeline.wording import describe
    from flexops.site.file import load_site

    warn(login_warnings(own := load_site(site)))
    with TemporaryDirectory() as scratch:
        run = ReplayRuns(own, scratch).day_ahead(day)
        require_tokens(run.site)
        say(describe(inputs.ingest(run)))
        validated = inputs.validate(run)
        warnings, estimated = validated.warnings, validated.estimated
        faults = run.rows("validation").filter(check="estimated")["message"].to_list()
    warn([line for line in warnings if line not in faults])
    if estimated:
        share = f"{len(estimated)} of {len(run.site.members)} members"
        raise InputError("\n".join([*faults, f"flexops plan would go on, with {share} estimated."]))
    say(f"{run.site.name} can be planned for {day}{', with warnings' if warnings else ''}.")
