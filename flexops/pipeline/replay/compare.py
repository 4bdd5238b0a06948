"""A comparison: variants of a site replay the same days, and each member's cost is set against the first."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property, partial
from pathlib import Path

import polars as pl

from flexops.assets.asset import STORED
from flexops.core.errors import InputError
from flexops.core.time import unbroken
from flexops.pipeline.modelling import ModelledDay
from flexops.pipeline.replay.backtest import Replay, first_cause
from flexops.pipeline.run import Run
from flexops.pipeline.settlement.stored_value import marginal_values
from flexops.pipeline.workers import side_by_side
from flexops.settlement.holdings import Midnights, states_in
from flexops.settlement.owners import passed_on
from flexops.site.digest import digest_of
from flexops.site.strategy import own_strategy
from flexops.site.variants import Variant
from flexops.store.address import beneath
from flexops.store.files import file_name
from flexops.store.parquet import Store


@dataclass(frozen=True)
class Comparing:
    variants: Sequence[Variant]
    days: Sequence[date]
    out: str | Path

    @cached_property
    def replays(self) -> dict[str, Replay]:
        """By the variants' names. Those that differ only in what their assets cost share one."""
        found, distinct = dict[str, Replay](), dict[object, Replay]()
        for name, site, _ in self.variants:
            first = next(iter(found.values()), None) if site.meters() else None
            folder = self._folder(name)
            own = Replay(site, self.days, folder, [own_strategy(site)], is_comparison=True, recorded=first)
            found[name] = distinct.setdefault((digest_of(site), site.folder.absolute()), own)
        return found

    def _folder(self, variant: str) -> str:
        return beneath(self.out, "variants", file_name(variant))

    def replay(self, jobs: int) -> Iterator[date]:
        """Each day, once every variant has it. Finished days are not replayed again."""
        distinct = {name: one for name, one in self.replays.items() if one.out == self._folder(name)}
        with ExitStack() as stack:
            for one in distinct.values():
                stack.enter_context(one.locked())
            each = (
                (stage, task._replace(work=partial(_named, name, task.work)))
                for name, one in distinct.items()
                for stage, task in one.tasks().items()
            )
            tasks = dict(sorted(each, key=lambda task: task[0].day))
            left = Counter(stage.day for stage in tasks)
            for stage, _ in side_by_side(tasks, jobs):
                left[stage.day] -= 1
                if not left[stage.day]:
                    yield stage.day

    def gains(self) -> pl.DataFrame:
        """The `comparison` table with its `day`, once it is stored. It has each member of any variant."""
        costs = pl.concat(
            _costs(one, span).with_columns(variant=pl.lit(name))
            for name, one in self.replays.items()
            for span in unbroken(self.days)
        )
        places = costs.select("day", "member").unique().sort("day", "member")
        whole = pl.DataFrame({"variant": list(self.replays)}).join(
            places, how="cross", maintain_order="left_right"
        )
        cost = pl.col("cost_eur").fill_null(0)
        rows = whole.join(costs, whole.columns, "left", maintain_order="left").with_columns(
            gain_eur=(cost.first().over("day", "member") - cost).round(6) + 0.0, cost_eur=cost
        )
        site = self.variants[0].site
        store = Store(self.out, site.timezone)
        for (day,), own in rows.group_by("day"):
            store.write("comparison", site.name, day, own)
        return rows["variant", "day", "member", "gain_eur", "cost_eur"]

    def warnings(self) -> Iterator[str]:
        for name, one in self.replays.items():
            records = [one.own.ledger.day(day) for day in self.days]
            if (kwh := sum(record.rows("readings")["uncovered_kwh"].sum() for record in records)) >= 0.005:
                yield f"With {name}, cars ran empty: {kwh:,.2f} kWh of driving was not covered."
        for name, one in self.replays.items():
            if cause := first_cause(one.site, self.days, one.out, one.strategies[0]):
                yield f"Some bills of {name} rest on estimates. {cause}"
                break


def _named(variant: str, work: Callable[[], object]) -> None:
    try:
        work()
    except InputError as error:
        raise InputError(f"With {variant}: {error}") from None


def _costs(replay: Replay, span: Sequence[date]) -> pl.DataFrame:
    """Bills and own costs. The last day also bears what the stores have lost since the first."""
    runs, frames = replace(replay.each[replay.strategies[0]]), []
    records = [runs.ledger.day(day) for day in span]
    held = pl.concat(record.rows("holdings") for record in records)
    for record in records:
        bills = record.rows("bills")
        cost_eur = (bills["bill_eur"] + bills["own_cost_eur"]).to_numpy()
        if record is records[-1] and record.settled and len(held):
            kept = _kept_eur(runs.settlement(record.day, current_site=True), held)
            own = bills["member"].replace_strict(kept, default=0.0, return_dtype=pl.Float64).to_numpy()
            owners = record.journals.rows(record.settled, "owners")
            cost_eur = cost_eur - passed_on(own, bills["member"].to_list(), owners)
        frames.append(pl.DataFrame({"day": record.day, "member": bills["member"], "cost_eur": cost_eur}))
    return pl.concat(frames)


def _kept_eur(run: Run, held: pl.DataFrame) -> dict[str, float]:
    """By member. Else a battery that begins each sample half full would give that energy for nothing."""
    ends = held.group_by("member", "asset", "variable", maintain_order=True).agg(
        pl.first("opening"), pl.last("closing", "closing_price")
    )
    rows = run.rows("readings").with_columns(net_kw="modelled_kw")
    first, last = (ModelledDay(rows, Midnights({}, states_in(ends, name))) for name in ("opening", "closing"))
    marginal, kept = marginal_values(run, last, first, first), dict.fromkeys(ends["member"], 0.0)
    for member, asset, variable, opening, closing, price in ends.rows():
        kept[member] += (closing - opening) * (
            marginal.get((member, asset), price) if variable == STORED else price
        )
    return kept
