from datetime import date

import numpy as np
import pytest
import yaml
from pytest import approx

from flexops.core.errors import InputError
from flexops.site.file import parse_site
from flexops.site.inputs import Inputs
from tests.sites import DAY, fields, home


def buy_prices(buy, day=DAY, **series):
    site = parse_site(yaml.safe_dump(fields(home(), tariff={"buy": buy}), sort_keys=False))
    return Inputs(site.horizon(day), {name: np.resize(own, 24) for name, own in series.items()}).values(
        site.tariff.buy
    )


@pytest.mark.parametrize(("vat_on_negative", "second_hour"), [(True, -0.075), (False, -0.05)])
def test_vat_is_added_to_a_sum_and_if_asked_to_no_part_below_zero(vat_on_negative, second_hour):
    """(0.10 + 0.04) * 1.25, and then -0.10 * 1.25 or -0.10, beside 0.04 * 1.25."""
    buy = {"sum": ["spot", 0.04], "vat": 0.25, "vat_on_negative": vat_on_negative}
    assert buy_prices(buy, spot=[0.1, -0.1])[:2] == approx([0.175, second_hour])


@pytest.mark.parametrize(
    ("day", "price"),
    [
        (date(2025, 11, 10), 0.3),
        (date(2025, 11, 11), 0.05),
        (date(2025, 12, 24), 0.05),
        (date(2025, 6, 10), 0.1),
    ],
)
def test_bands_go_by_month_weekday_and_public_holiday(day, price):
    """A Monday, Armistice Day, a day that is named, and a Tuesday in summer."""
    bands = [
        {"start": "07:00", "end": "22:00", "days": "weekdays", "months": ["nov", 12], "value": 0.3},
        {"days": ["holidays"], "value": 0.05},
    ]
    assert buy_prices({"bands": bands, "otherwise": 0.1, "holidays": ["be", "2025-12-24"]}, day)[12] == price


@pytest.mark.parametrize(
    ("buy", "cause"),
    [
        ({"sum": [0.1], "vat": 21}, "tariff.buy.vat is 21, but it is a share from 0 to 1. Did you mean 0.21"),
        (["spot", 0.1], "To add its parts up"),
        ({"vat": 0.21}, "tariff.buy.sum is missing"),
        ({"sum": {"grid": "0,04"}}, "tariff.buy.sum.grid is 0,04, but numbers take a decimal point"),
        ({"bands": [{"days": "holidays", "value": 1}], "otherwise": 0}, "holidays is missing"),
        ({"bands": [{"value": 1}], "otherwise": 0, "holidays": "Belgium"}, "names BELGIUM, which is neither"),
        ({"bands": [{"value": 1, "months": [0]}], "otherwise": 0}, "names 0, which is no month"),
    ],
)
def test_a_slip_in_a_price_is_named(buy, cause):
    with pytest.raises(InputError, match=cause):
        buy_prices(buy)


def test_a_sum_of_one_scaled_series_is_not_read_as_named_parts():
    assert buy_prices({"sum": {"series": "spot", "scale": 0.9}, "vat": 0.1}, spot=[0.1])[0] == approx(0.099)


def test_a_peaks_hours_may_not_cut_its_averaging_period():
    peak = {"price_per_kw": 1, "minutes": 60, "hours": {"start": "07:30", "end": "10:00"}}
    with pytest.raises(InputError, match="cuts a period of 60 minutes"):
        parse_site(yaml.safe_dump(fields(home(), tariff={"buy": 0.2, "peak": peak})))
