"""What the assets hold at the two midnights, with and without flexibility, and what the difference is worth.

A day opens at the price at which the day before closed. So over any span the valuations cancel, but for
what is left at its end.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np
import polars as pl

from flexops.assets.asset import STORED, HeatRole
from flexops.assets.physics import Interval, at_full_heat
from flexops.core.time import Floats
from flexops.model.problem import Owner, Problem, States, Surroundings
from flexops.site.members import Member

_KEY = ("member", "asset", "variable")


class Midnights(NamedTuple):
    opening: States
    closing: States


def holdings_frame(
    versions: Sequence[tuple[Problem, float]],
    real: Midnights,
    reference: Midnights,
    alone: Midnights,
    before: pl.DataFrame,
    marginal: Mapping[Owner, float],
) -> pl.DataFrame:
    """The `holdings` table, from the last one and the whole day under each site file, with its weight.

    What is stored has its `marginal` value. Any other state is valued at the day's mean prices.
    """
    each: dict[tuple[Owner, str], list[tuple[float, float]]] = defaultdict(list)
    for problem, hours in versions:
        for owner, prices in (one for member in problem.members for one in _prices(problem, member).items()):
            for name, price in prices.items():
                each[owner, name].append((price, hours))
    means = {key: fmean(*zip(*prices, strict=True)) for key, prices in each.items()}
    means |= {(owner, STORED): eur for owner, eur in marginal.items() if (owner, STORED) in means}
    last_price = {tuple(key): price for *key, price in before.select(*_KEY, "closing_price").rows()}
    columns = {
        "opening": real.opening,
        "closing": real.closing,
        "reference_opening": reference.opening,
        "reference_closing": reference.closing,
        "alone_opening": alone.opening,
        "alone_closing": alone.closing,
    }
    rows = [
        dict(zip(_KEY, (*owner, name), strict=True))
        | {column: states[owner][name] for column, states in columns.items()}
        | {"opening_price": last_price.get((*owner, name), price), "closing_price": price}
        for (owner, name), price in means.items()
    ]
    return pl.DataFrame(rows, infer_schema_length=None)


def states_in(holdings: pl.DataFrame, column: str) -> States:
    states: dict[Owner, dict[str, float]] = {}
    for member, asset, name, value in holdings.select(*_KEY, _held(column)).rows():
        states.setdefault((member, asset), {})[name] = value
    return states


def stored_eur(holdings: pl.DataFrame, members: Sequence[str], prefix: str) -> Floats:
    """For each member: how much more it holds than the reference at the day's end, less that at its start.

    `prefix` is that of the columns to compare.
    """

    def lead_eur(midnight: str) -> pl.Expr:
        return (_held(prefix + midnight) - pl.col(f"reference_{midnight}")) * pl.col(f"{midnight}_price")

    gained = dict(holdings.group_by("member").agg((lead_eur("closing") - lead_eur("opening")).sum()).rows())
    return np.array([gained.get(member, 0.0) for member in members])


def _held(column: str) -> pl.Expr:
    """A day that was settled without a look outside the pool has the reference's."""
    return pl.coalesce(column, pl.col(column.replace("alone_", "reference_")).alias("_"))


def _prices(problem: Problem, member: Member) -> dict[Owner, Mapping[str, float]]:
    """In EUR for one of each state variable, at the member's mean prices of the day."""
    tariff, world = problem.site.tariff_of(member), Surroundings(problem.inputs, {})
    buy, gas = (float(world.values(price or 0).mean()) for price in (tariff.buy, tariff.gas))
    return {
        (member.id, asset.id): {STORED: _heat_price(member, world, buy, gas)}
        if asset.heat_role is HeatRole.STORE
        else {name: buy * kwh for name, kwh in asset.state_in_kwh(world).items()}
        for asset in sorted(member.assets, key=lambda asset: asset.id)
    }


def _heat_price(member: Member, world: Surroundings, buy: float, gas: float) -> float:
    """That of its cheapest source. A CHP unit's heat is net of its power, and at best free."""
    costs = []
    for asset in member.assets:
        if asset.heat_role not in (None, HeatRole.STORE):
            advance = asset.model_copy(update={"outages": (), "since": None, "until": None}).physics(world)
            intervals = (Interval(t, 1, 1) for t in range(len(world.periods)))
            motions = [at_full_heat(advance, interval, asset.start_state()) for interval in intervals]
            eur = sum(buy * motion.power_kw + gas * motion.gas_kw for motion in motions)
            costs.append(eur / sum(motion.heat_kw for motion in motions))
    return max(min(costs, default=0.0), 0.0)
