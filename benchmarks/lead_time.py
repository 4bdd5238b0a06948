"""The lead-time sweep against rolling control re-run for each cell, on a seeded sample of cells.

    python benchmarks/lead_time.py SITE 2019-05-15T19:00 --sample 12

Both are timed in processor seconds, so that neither gains from having more cores.
"""

import argparse
import os
import random
import time
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from flexops.pipeline.lead_time import Requests, cells_of, study_of
from flexops.pipeline.run import ReplayRuns
from flexops.planning.lead_time import PricedRequest, Study, roll
from flexops.site.file import load_site


def closed_loop(study: Study, lead_h: float, duration_h: float, power_kw: float) -> PricedRequest:
    """The paper's method: rolling control from the notice on. It is the yardstick for `sweep`."""
    reference, order = study.reference, study.order(duration_h, power_kw)
    problem = study.from_notice(lead_h, study.problem.horizon.end)
    first = reference.period(problem.horizon.start)
    asked = roll(problem, reference.horizon.end, [order], reference.net_kw[first:])
    extra = asked.cost_eur.sum() + asked.later_eur - reference.cost_eur[first:].sum() - reference.later_eur
    return PricedRequest(
        lead_h, duration_h, power_kw, extra / order.energy_kwh if asked.shortfall_kwh < 1e-3 else None
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("site", type=Path)
    parser.add_argument("at", type=datetime.fromisoformat)
    parser.add_argument(
        "--sample", type=int, default=12, help="three quarters from the cells that can be met"
    )
    given = parser.parse_args()
    at = given.at.replace(tzinfo=load_site(given.site).zone).astimezone(UTC)

    began, wall = time.process_time(), time.monotonic()
    with TemporaryDirectory() as scratch:
        study = study_of(ReplayRuns(load_site(given.site), scratch).hourly(at), at, 24)
    cells = cells_of(study, Requests(), os.cpu_count() or 1, print)
    ours, wall = time.process_time() - began, time.monotonic() - wall
    print(f"{len(cells)} cells in {ours:.0f} processor seconds, {wall:.0f} s on the clock.", flush=True)

    rng, theirs, agreeing = random.Random(0), 0.0, 0
    for can_be_met, count in ((True, given.sample - given.sample // 4), (False, given.sample // 4)):
        alike = [cell for cell in cells if (cell.cost_eur_per_kwh is not None) == can_be_met]
        sample = rng.sample(alike, min(count, len(alike)))
        for cell in sample:
            began = time.process_time()
            cost = closed_loop(study, cell.lead_h, cell.duration_h, cell.power_kw).cost_eur_per_kwh
            theirs += (time.process_time() - began) * len(alike) / len(sample)
            if cost is None or cell.cost_eur_per_kwh is None:
                agrees = cost == cell.cost_eur_per_kwh
            else:
                agrees = abs(cost - cell.cost_eur_per_kwh) <= max(0.02 * abs(cost), 0.002)
            agreeing += agrees
            print(f"{cell}: closed loop {cost}{'' if agrees else ', DISAGREES'}", flush=True)
    print(f"{agreeing} agree. Every cell in closed loop: about {theirs:.0f} s, or {theirs / ours:.0f} times.")


if __name__ == "__main__":
    main()
