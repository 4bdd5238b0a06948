"""What the next plan would give for a kWh in store: the dual of its balance, in the reference's plan."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from flexops.assets.asset import STORED
from flexops.core.errors import InputError
from flexops.model.problem import Owner, Problem, possible
from flexops.pipeline.modelling import ModelledDay
from flexops.pipeline.peaks import REFERENCE, peaks_until, with_readings
from flexops.pipeline.run import Run
from flexops.pipeline.uncertainty import informed
from flexops.planning.budget import Budget
from flexops.planning.commitments import Commitments
from flexops.planning.real_time.reschedule import reschedule
from flexops.site.strategy import NONE, under_strategy
from flexops.solver.backend import OutOfTimeError

_LEAST_EFFICIENCY = 0.8
_NOISE = 1e-6


def marginal_values(
    run: Run, real: ModelledDay, reference: ModelledDay, alone: ModelledDay
) -> dict[Owner, float]:
    """In EUR/kWh at midnight, halfway between the first two closing states. Empty if all are the same."""
    ours, theirs, day = real.states.closing, reference.states.closing, run.record().quarters
    stores = [owner for owner in run.site.assets if STORED in ours.get(owner, ())]
    if all(
        abs(one[o][STORED] - theirs[o][STORED]) < _NOISE
        for one in (ours, alone.states.closing)
        for o in stores
    ):
        return {}
    halfway = {o: {**theirs[o], STORED: (ours[o][STORED] + theirs[o][STORED]) / 2} for o in stores}
    feed, horizon = replace(run.feed, as_of=day.end), run.site.hourly_horizon(day.end)
    peaks = with_readings(run.site, peaks_until(run, day.start, REFERENCE), day, reference.rows)
    # Without a plan, the day's mean prices stand in.
    with suppress(InputError, OutOfTimeError):
        site = under_strategy(informed(feed, known := feed.forecast(horizon)), NONE)
        problem = Problem(site, known.inputs, possible(site, {**theirs, **halfway}), peaks=peaks)
        nothing_sold = Commitments(horizon, np.full(len(horizon), np.nan))
        found = reschedule(problem, nothing_sold, Budget(site.control.solve_seconds))
        buy = {member.id: known.inputs.values(site.tariff_of(member).buy or 0) for member in site.members}
        dearest = {member: np.abs(prices).max() for member, prices in buy.items()}
        duals = found.headroom.marginal_value["up"]
        values = {owner: float(own[STORED][0]) for owner, own in duals.items() if STORED in own}
        for owner, eur in values.items():
            asset, is_idle = site.assets[owner], found.schedule.assets[owner].power_kw.max() < _NOISE
            # A car that needs no charge within the plan spares one after it.
            if asset.holds_electricity and not asset.can_generate and is_idle and abs(eur) < _NOISE:
                values[owner] = max(buy[owner[0]].min(), 0)
        # A dual beyond any price is the penalty of a target, which nobody pays.
        return {
            owner: eur
            if abs(eur) * _LEAST_EFFICIENCY <= dearest[owner[0]]
            else np.sign(eur) * dearest[owner[0]]
            for owner, eur in values.items()
        }
    return {}
