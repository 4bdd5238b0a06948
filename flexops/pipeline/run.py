"""The key that tasks pass to each other: which site, which day, and on which clock."""

from dataclasses import asdict, dataclass
from datetime import UTC, date, datetime, timedelta
from enum import StrEnum
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from flexops.site.file import load_site, site_file
from flexops.site.schema import Site
from flexops.store.parquet import Store


class Mode(StrEnum):
    LIVE = "live"
    """On the real clock, with the site's market."""
    REHEARSAL = "rehearsal"
    """On a shifted clock, and only ever with the sandbox."""
    REPLAY = "replay"
    """On a shifted clock, sending nothing: backfills and the command line."""


@dataclass(frozen=True)
class Run:
    site_path: str
    day: date
    out: str
    mode: Mode = Mode.REPLAY
    shift_seconds: float = 0
    """How far the run's clock is ahead of the real one."""
    solver: str | None = None
    """Overrides the site's solver."""

    @classmethod
    def day_ahead(
        cls, site_path: str | Path, day: date, out: str | Path, mode: Mode, solver: str | None = None
    ) -> Self:
        """A run that, unless it is live, starts at the site's planning time for that delivery day."""
        shift = load_site(site_path).planning_time(day) - datetime.now(UTC)
        return cls(
            str(site_path), day, str(out), mode, 0 if mode is Mode.LIVE else shift.total_seconds(), solver
        )

    @classmethod
    def from_key(cls, key: dict[str, Any]) -> Self:
        parsed: dict[str, Any] = {"day": date.fromisoformat(key["day"]), "mode": Mode(key["mode"])}
        return cls(**key | parsed)

    def key(self) -> dict[str, Any]:
        return asdict(self) | {"day": self.day.isoformat(), "mode": self.mode.value}

    def now(self) -> datetime:
        return datetime.now(UTC) + timedelta(seconds=self.shift_seconds)

    @cached_property
    def site(self) -> Site:
        site = load_site(self.site_path)
        if self.solver is None:
            return site
        return site.model_copy(update={"solver": site.solver.model_copy(update={"name": self.solver})})

    @property
    def place(self) -> tuple[str, date]:
        """The partition of every table that the run writes."""
        return self.site.name, self.day

    @property
    def folder(self) -> Path:
        """What the site file's paths are relative to."""
        return site_file(Path(self.site_path)).parent

    @property
    def store(self) -> Store:
        return Store(self.out)
