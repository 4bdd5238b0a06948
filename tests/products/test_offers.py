from datetime import date

import pytest
from pydantic import ValidationError

from tests.market.bsp import book


@pytest.mark.parametrize(("day", "hours"), [(date(2025, 3, 30), 23), (date(2025, 10, 26), 25)])
def test_a_baseline_covers_the_local_day_when_the_clocks_change(day, hours):
    assert len(book(day=day, baseline_kw=[0] * hours).baseline_kw) == hours
    with pytest.raises(ValidationError, match=f"24 values, but the day has {hours} periods"):
        book(day=day)
