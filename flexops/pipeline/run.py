"""What a step is given: the site, day and time that it is for, and the world that it acts on."""

from dataclasses import dataclass
from datetime import date, datetime

import polars as pl

from flexops.core.clock import Clock
from flexops.pipeline.feed import Feed
from flexops.pipeline.key import Mode, RunKey
from flexops.pipeline.markets.market import Market
from flexops.plant.plant import Plant
from flexops.site.schema import Site
from flexops.store.parquet import Store


@dataclass(frozen=True)
class Run:
    """`flexops.pipeline.runs` puts these together."""

    site: Site
    day: date
    at: datetime
    """The time that the run is for. It sees only what was known then, however often it is retried."""
    clock: Clock
    feed: Feed
    market: Market
    plant: Plant
    store: Store
    mode: Mode
    """Stamped on its plans, so that no other kind of run writes over those of a live one."""

    @property
    def key(self) -> RunKey:
        return RunKey(
            site_path=str(self.site.file),
            day=self.day,
            at=self.at,
            out=self.store.root,
            mode=self.mode,
            shift_seconds=self.clock.shift_seconds,
        )

    @property
    def is_tracked(self) -> bool:
        """Whether a tracker corrects the plan between runs, in the simulator or in the controller."""
        return self.plant.is_simulated or self.site.control.link is not None

    @property
    def place(self) -> tuple[str, date]:
        """The partition of every table that the run writes."""
        return self.site.name, self.day

    def rows(self, table: str, day: date | None = None) -> pl.DataFrame:
        """Of the run's own day, unless another is named. A table that was never written has none."""
        return self.store.rows(table, self.site.name, day or self.day)
