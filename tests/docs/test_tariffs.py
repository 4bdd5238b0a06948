"""The manual's tariffs load as they are written, and give the prices worked out here."""

import re
from datetime import date
from pathlib import Path

import numpy as np
import pytest
import yaml

from flexops.site.inputs import Inputs
from flexops.site.schema import Site
from tests.sites import fields, home

PAGE = Path(__file__).parents[2] / "docs/how-to/tariffs.md"


@pytest.mark.parametrize(
    ("country", "day", "noon_price"),
    [
        ("Belgium", date(2026, 1, 7), (0.1039 + 0.008702 + 0.1) * 1.06),
        ("Denmark", date(2026, 1, 7), 1.37 / 7.46),
        ("Finland", date(2026, 1, 7), 0.1665 * 1.255),
        ("Finland", date(2026, 1, 6), 0.1465 * 1.255),
        ("Portugal", date(2026, 6, 9), 0.201 * 1.23),
        ("Portugal", date(2026, 6, 10), 0.111 * 1.23),
    ],
)
def test_a_countrys_tariff_gives_its_price_on_working_days_and_holidays(country, day, noon_price):
    block = re.search(rf"## {country}.*?```yaml(.*?)```", PAGE.read_text("utf-8"), re.S)[1]
    site = Site.model_validate(fields(home(), **yaml.safe_load(block)))
    prices = Inputs(site.horizon(day), {"spot": np.full(24, 0.1)}).values(site.tariff_of(None).buy)
    assert prices[12] == pytest.approx(noon_price)
