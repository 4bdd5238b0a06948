"""A settled day is settled again, and the BSP now answers with no orders."""

import pytest

from flexops.core.orders import Orders
from flexops.deploy.launcher import sandbox_for
from flexops.market.json_api import JsonClient
from flexops.store.parquet import Store
from tests.jobs import as_steps
from tests.market.bsp import faulty_line
from tests.sites import DAY, at, battery, fields, home, recorded, window

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("has_offers", "income_eur", "is_provisional"), [(False, 0.75, True), (True, 0, False)]
)
def test_orders_stand_if_the_bsp_has_lost_the_day_and_go_if_it_has_corrected_it(
    tmp_path, monkeypatch, has_offers, income_eur, is_provisional
):
    """5 kWh were bought at 0.15."""
    member, folder = home(battery(capacity_kwh=100, wear_eur_per_kwh=0.01), load_kw=6), tmp_path / "site"
    site = fields(member, flexibility={"windows": [window(18, 19, "up")]}, control={"horizon_hours": 3})
    run_job = as_steps(folder, tmp_path / "out")

    def settled():
        run_job("settlement", at(30))
        return Store(tmp_path / "out").read("results", "test", DAY).select("income_eur", "provisional").row(0)

    with sandbox_for(folder) as bsp, faulty_line(bsp.url) as line:
        recorded(folder, site | {"market": {"url": line.url}})
        monkeypatch.setenv("FLEXOPS_BSP_TOKEN", bsp.token)
        run_job("day_ahead", at(9 - 24))
        run_job("real_time", at(17))
        assert settled() == (pytest.approx(0.75), False)
        with sandbox_for(folder, token=bsp.token) as empty:
            if has_offers:
                monkeypatch.setattr(JsonClient, "orders", lambda *_: Orders())
            else:
                line.target = empty.url
            assert settled() == (pytest.approx(income_eur), is_provisional)
