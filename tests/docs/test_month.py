"""The village's month as its how-to runs it, against the page's own calculation from the exports."""

import re
from contextlib import chdir
from pathlib import Path

import polars as pl
import pytest

from flexops.examples import write_example
from tests.docs.test_tutorial import printed

PAGE = (Path(__file__).parents[2] / "docs/how-to/month.md").read_text("utf-8")
SHOWN = {
    member: (float(retail), float(pool))
    for member, retail, pool in re.findall(r"^\| `(.+)` \| (-?\d+\.\d\d) \| (-?\d+\.\d\d) \|$", PAGE, re.M)
}


def test_the_pages_calculation_gives_its_table(tmp_path):
    write_example("village", tmp_path / "village")
    with chdir(tmp_path):
        exec(re.search(r"```python\n(.*?)```", PAGE, re.S)[1], found := {})
    assert {member: pytest.approx(own, abs=0.0101) for member, *own in found["amounts"].rows()} == SHOWN
    assert set(re.search(r"```yaml\n(.*?)\n```", PAGE, re.S)[1].splitlines()) < set(
        (tmp_path / "village/site.yaml").read_text().splitlines()
    )


@pytest.mark.slow
@pytest.mark.lengthy
def test_the_closed_month_books_that_table(tmp_path):
    said = printed("".join(re.findall(r"```sh\n(.*?)```", PAGE, re.S)), tmp_path)
    assert "2026-06 was closed" in said and "provisional" not in said.lower()
    rows = pl.read_csv(tmp_path / "out/statements/site=village/month=2026-06/replay/bookings.csv")
    owed = pl.col("credit") - pl.col("debit")
    sums = rows.drop_nulls("member").group_by("member")
    booked = sums.agg(owed.filter(account=name).sum().alias(name) for name in ("retailer", "pool"))
    assert {member: pytest.approx(own) for member, *own in booked.rows()} == SHOWN
    assert rows.select(owed.sum()).item() == pytest.approx(0, abs=1e-6)
