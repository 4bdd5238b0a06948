"""Which side a replayed market activates, on a day whose direction, volumes and prices disagree."""

import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError

import flexops
from flexops.site.products import Reserve
from tests.sites import DAY, PAST, battery, fields, home, hourly, recorded, reserve

RULES = {
    "direction": {"direction": "need"},
    "volume": {"activated_by": "volume", "direction": None, "up_volume": "up_kw", "down_volume": "down_kw"},
    "price": {"activated_by": "price", "direction": None},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "activated", "gaps"),
    [
        ("direction", {(6, "up"), (9, "up")}, None),
        ("volume", {(6, "up"), (12, "up"), (15, "down")}, "(up_kw)"),
        ("price", {(6, "up"), (9, "up"), (12, "up"), (15, "down"), (21, "up")}, "(up)"),
    ],
)
def test_each_side_is_activated_by_the_series_that_the_site_names(tmp_path, rule, activated, gaps):
    """At 9 other zones meet the demand, and at 12 and 15 bids serve them. At 18 and 21 a series has a gap."""
    usual = {
        "need": hourly(h6=1, h9=1),
        "up": hourly(0.05, h6=0.9, h9=0.9, h12=0.9, h18=0.9, h21=0.9),
        "down": hourly(0.05, h15=-0.9),
        "up_kw": hourly(h6=9000, h12=4000, h15=1000, h21=4000),
        "down_kw": hourly(h15=-7000),
    }
    series = {name: np.tile(values, PAST // 24 + 2) for name, values in usual.items()}
    series["up"][PAST + 18] = series["up_kw"][PAST + 21] = np.nan
    terms = reserve(up_price="up", down_price="down", baseline="gate", **RULES[rule])
    member = home(battery(capacity_kwh=100, wear_eur_per_kwh=0.02))
    site = fields(member, reserve=terms, control={"horizon_hours": 3})
    folder = recorded(tmp_path / "site", site, **{k: pl.Series(v).fill_nan(None) for k, v in series.items()})
    result = flexops.backtest(folder, DAY, DAY, strategies="firm")
    assert {(start.hour, side) for start, side in result.delivery["start", "direction"].rows()} == activated
    provisional = result.flags.filter(kind="provisional")["message"].to_list()
    assert [f"prices are forecast {gaps}" in message for message in provisional] == [True] * bool(gaps)


def test_a_price_that_differs_by_its_rounding_activates_nothing_and_the_greater_premium_counts():
    terms = Reserve.model_validate(reserve(up_price="up", down_price="down", **RULES["price"]))
    prices = {"up": [0.05001, 0.06, 0.06, np.nan], "down": [0.05, 0.05, 0.02, 0.02]}
    side = terms.activated_side(lambda one: np.array([one] * 4 if one == 0.05 else prices[one.series]))
    np.testing.assert_equal(side, [0, 1, -1, np.nan])


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"direction": None}, "is missing. Give it, or choose another activated_by"),
        (RULES["volume"] | {"down_volume": None}, "is missing"),
        ({"up_volume": "up_kw"}, "counts only with activated_by: volume"),
        ({"activated_by": "price"}, "counts only with activated_by: direction"),
    ],
)
def test_a_series_that_the_rule_lacks_or_would_ignore_is_refused(terms, cause):
    with pytest.raises(ValidationError, match=cause):
        Reserve.model_validate(reserve(**terms))
