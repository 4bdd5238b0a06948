"""The `flags` table: each fallback that a step took, so that none goes unseen."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from flexops.pipeline.run import Run


@dataclass(frozen=True)
class Flag:
    kind: str
    message: str


def raise_flags(run: Run, step: str, flags: Sequence[Flag], *, hourly: bool = True) -> str:
    """Replace the flags that this step raised in this run, and give them as text for its summary."""
    part = f"{step}-{run.at:%Y%m%dT%H%M}" if hourly else step
    if flags:
        rows = [{"at": run.at, "step": step} | vars(flag) for flag in flags]
        run.store.write("flags", *run.place, pl.DataFrame(rows), part)
    else:
        run.store.drop("flags", *run.place, part)
    return "".join(f" {flag.message}" for flag in flags)
