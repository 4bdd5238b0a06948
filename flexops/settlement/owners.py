"""A shared meter's money, passed on to its owners."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import polars as pl

from flexops.core.time import Floats
from flexops.model.trades import Trades
from flexops.settlement.frames import Spans
from flexops.settlement.sharing import whole_cents


def owners_parts(spans: Spans, trades: Trades) -> pl.DataFrame:
    """The `owners` table. Each owner's time counts by what the meter bought and sold in it, if anything."""
    parts, weights = defaultdict[tuple[str, str], float](float), np.abs(trades.eur).round(9)
    weights = np.where(weights.any(axis=1, keepdims=True), weights, spans.present)
    shared = {member.id for one in spans.problems for member in one.members if member.owners}
    for one, rows, periods in spans:
        ids = {member.id.lower(): member.id for member in one.members}
        for i, member in zip(rows, one.members, strict=True):
            owners = member.owners or {member.id.lower(): 1}
            for owner, part in owners.items() if member.id in shared else ():
                of_the_day = weights[i, periods].sum() / weights[i].sum()
                parts[member.id, ids.get(owner, member.id)] += of_the_day * part / sum(owners.values())
    columns = {"member": pl.String, "owner": pl.String, "part": pl.Float64}
    return pl.DataFrame([(*pair, part) for pair, part in sorted(parts.items())], columns, orient="row")


def passed_on(eur: Floats, ids: Sequence[str], owners: pl.DataFrame, *, in_cents: bool = False) -> Floats:
    """Each member's amount, once the shared meters' have gone to their owners."""
    passed = eur.copy()
    for (member,), own in owners.group_by("member", maintain_order=True):
        row = ids.index(member)
        parts = eur[row] * own["part"].to_numpy()
        passed[row] -= eur[row]
        passed[[ids.index(owner) for owner in own["owner"]]] += (
            whole_cents(parts) / 100 if in_cents else parts
        )
    return passed
