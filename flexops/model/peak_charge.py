"""The peak charge in a plan: its equations, when a schedule incurs it, and how far a meter may go for free.

The mean of the k highest is linear: the least t + Σ max(peak - t, 0) / k.
"""

from dataclasses import dataclass
from datetime import date
from itertools import groupby

import numpy as np

from flexops.assets.asset import Terms
from flexops.core.time import Floats
from flexops.model.block import Block, terms
from flexops.model.problem import Problem
from flexops.site.members import Member
from flexops.site.peaks import AveragingPeriod, PeaksSoFar, windows
from flexops.site.tariff import Peak


@dataclass(frozen=True)
class _Month:
    """The part of a plan that lies in one month."""

    peak: Peak
    eur_per_kw: float
    windows: list[AveragingPeriod]
    others_kw: list[float]
    """The highest peaks of its other days, past or expected."""
    so_far_kw: dict[date, float]
    """Of the days that the plan touches."""

    def billed_kw(self, daily_kw: dict[date, float]) -> float:
        return self.peak.billed_kw([*self.others_kw, *daily_kw.values()])


def _months(problem: Problem, member: Member) -> list[_Month]:
    if not (peak := problem.site.tariff_of(member).peak) or not peak.price_per_kw:
        return []
    so_far, months = problem.peaks.get(member.id, PeaksSoFar()), []
    eur_per_kw = peak.price_per_kw / problem.inputs.per_eur(problem.site.currency)
    for _, group in groupby(windows(peak, problem.inputs, so_far.taken_kwh), lambda one: one.day.month):
        own = list(group)
        past = so_far.in_month(own[0].day)
        touched = {day: past.pop(day, 0.0) for day in dict.fromkeys(window.day for window in own)}
        others = sorted([*past.values(), *so_far.stand_ins(peak, own[0].day)])[-peak.count :]
        months.append(_Month(peak, eur_per_kw, own, others, touched))
    return months


def peak_eur(m: Block, member: Member, import_kw: Terms) -> Terms:
    """What the plan adds to the charge of each month that it touches."""
    added = []
    for number, month in enumerate(_months(m.problem, member)):
        name, days, before_kw = f"peak_{number}", list(month.so_far_kw), month.billed_kw(month.so_far_kw)
        daily = m.variables(f"{name}_daily_kw", np.array(list(month.so_far_kw.values())))
        means = terms(w.weights @ import_kw[w.periods] + w.taken_kw for w in month.windows)
        m.at_most(name, means, daily[[days.index(window.day) for window in month.windows]])

        every = np.append(daily, month.others_kw)
        level, above = m.variable(f"{name}_level_kw"), m.variables(f"{name}_above_kw", np.zeros(len(every)))
        m.at_most(f"{name}_above", every - level, above)
        billed = m.variable(f"{name}_billed_kw", before_kw)
        m.at_most(f"{name}_billed", level + above.sum(keepdims=True) / month.peak.count, billed)
        added.append(month.eur_per_kw * (billed[0] - before_kw))
    return terms(added)


def incurred_eur(problem: Problem, member: Member, import_kw: Floats) -> Floats:
    """The same, in the periods in which it arises."""
    eur = np.zeros(len(import_kw))
    for month in _months(problem, member):
        daily_kw = dict(month.so_far_kw)
        for window in month.windows:
            if (kw := window.mean_kw(import_kw)) > daily_kw[window.day]:
                before_kw, daily_kw[window.day] = month.billed_kw(daily_kw), kw
                eur[window.periods.stop - 1] += month.eur_per_kw * (month.billed_kw(daily_kw) - before_kw)
    return eur


def free_up_to_kw(problem: Problem, member: Member, net_kw: Floats) -> Floats:
    """In each period, the import beyond which the charge would be more than planned, if any."""
    free_kw, import_kw = np.full(len(net_kw), np.inf), net_kw.clip(0)
    for month in _months(problem, member):
        daily_kw, count = dict(month.so_far_kw), month.peak.count
        for window in month.windows:
            daily_kw[window.day] = max(daily_kw[window.day], window.mean_kw(import_kw))
        for window in month.windows:
            rivals = [*month.others_kw, *(kw for day, kw in daily_kw.items() if day != window.day)]
            level_kw = count * month.billed_kw(daily_kw) - sum(sorted(rivals, reverse=True)[: count - 1])
            # A window's periods share what it has left.
            spare_kw = (level_kw - window.mean_kw(import_kw)) / window.weights.sum()
            free_kw[window.periods] = import_kw[window.periods] + spare_kw
    return free_kw
