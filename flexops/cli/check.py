"""`flexops check`."""

from tempfile import TemporaryDirectory

from flexops.cli.options import Day, SitePath
from flexops.cli.show import say, warn


def check(site: SitePath, day: Day) -> None:
    """Validate a site and one day's inputs."""
    from flexops.pipeline import inputs
    from flexops.pipeline.run import Mode, Run

    with TemporaryDirectory() as scratch:
        run = Run.day_ahead(site, day, scratch, Mode.REPLAY)
        say(inputs.ingest(run))
        warnings = inputs.validate(run)
    warn(warnings)
    say(f"{run.site.name} can be planned for {day}{', with warnings' if warnings else ''}.")
