from datetime import date

import polars as pl
import pytest

from flexops.examples import EXAMPLES


def columns(design, last):
    return pl.read_csv(design(date(2025, 1, 1), last)["series.csv"].encode(), infer_schema_length=None)


def test_a_year_needs_about_the_papers_8_gwh_of_electricity_and_7_5_of_heat():
    year = columns(EXAMPLES["plant-chp"], date(2025, 12, 31))
    assert (year["load"].sum(), year["heat"].sum()) == pytest.approx((8e6, 7.5e6), rel=0.05)


def test_the_designs_share_their_demand():
    chp, pv = (
        columns(design, date(2025, 1, 3))
        for design in (EXAMPLES["plant-chp"], EXAMPLES["plant-heat-pump-pv"])
    )
    assert chp.equals(pv["time", "load", "heat"])
