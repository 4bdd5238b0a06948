"""A day that a release settled can be put on a statement and closed."""

import pytest

from tests.report.books import checked_balances


@pytest.mark.slow
def test_a_released_days_statements_equal_its_bills(release, flexops):
    billed = release.rows("bills")["bill_eur"].sum()
    done = flexops(
        "bills", release.site, "--month", f"{release.day:%Y-%m}", "--out", release.store, "--close"
    )
    assert done.status == 0, done.err
    (bookings,) = release.store.rglob("bookings.csv")
    assert checked_balances(bookings.parent)["member"] == pytest.approx(billed)
