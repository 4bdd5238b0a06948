import random

import polars as pl

from flexops.core.time import DAY as ONE_DAY
from flexops.ledger.entry import Kind
from flexops.store.conform import conformed
from tests.runs import runs
from tests.sites import DAY, at, fields, home, write_site


def test_each_plan_replaces_the_last_from_its_start_and_is_found_across_midnights(tmp_path):
    own = runs(write_site(tmp_path, fields(home())), tmp_path / "out")
    rng, expected = random.Random(1), {}
    for number, first in enumerate(sorted(rng.choices(range(60), k=15))):
        hours = range(first, first + rng.randrange(1, 36))
        rows = pl.DataFrame({"start": list(map(at, hours)), "net_kw": float(number)})
        outlook = conformed("outlook", rows, called_kw=0, shortfall_kw=0, planned_at=at(first), mode="replay")
        own.hourly(at(first)).append(
            Kind.RESCHEDULE, {"outlook": outlook}, start=at(first), end=at(hours.stop)
        )
        expected = {start: kw for start, kw in expected.items() if start < at(first)} | dict(rows.rows())

        found = pl.concat(own.ledger.store.rows("outlook", "test", DAY + i * ONE_DAY) for i in range(5))
        assert found["start", "net_kw"].rows() == list(expected.items())
