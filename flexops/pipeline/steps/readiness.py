"""A linked member sells nothing until its devices are steered and its load has some history."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from flexops.core.time import quarter_of
from flexops.forecast.history import QUARTERS_A_DAY
from flexops.forecast.seasonal import RECENT_DAYS
from flexops.pipeline.flags import listed
from flexops.pipeline.run import Run
from flexops.quality.findings import Finding

UNREADY = "unready"


def new_members(run: Run) -> list[str]:
    """Those with less than a day of known load, to whose forecast no promise may be tied."""
    if not run.site.control.link:
        return []
    now = quarter_of(run.at)
    known = {m.id: np.isfinite(run.feed.past(now, RECENT_DAYS, m.load_kw)).sum() for m in run.site.members}
    return [member for member, quarters in known.items() if quarters < QUARTERS_A_DAY]


def unready_findings(run: Run) -> Iterator[Finding]:
    """One for each member, of which the first with each cause has the message."""
    if not run.site.sells:
        return
    causes = dict.fromkeys(new_members(run), "less than a day of load is on record") | dict(
        run.plant.unready()
    )
    alike = defaultdict(list)
    for member, cause in causes.items():
        alike[cause].append(member)
    for cause, members in alike.items():
        message = f"Nothing is offered of {listed(members)}, because {cause}."
        for member in members:
            yield Finding(
                "devices", UNREADY, "warning", member=member, message=message * (member == members[0]) or None
            )
