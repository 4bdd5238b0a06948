from datetime import UTC, date, datetime

import duckdb
import polars as pl
import pytest

from flexops.bundle import bundled
from flexops.store.parquet import Store

DAY = date(2024, 5, 15)


@pytest.mark.parametrize("site", ["007", "NULL", "O'Neil/St. Mary's"])
def test_the_views_sum_the_tables_and_keep_names_as_text(tmp_path, monkeypatch, site):
    store = Store(tmp_path)
    flows = dict.fromkeys(["net_kw", "buy_kw", "sell_kw", "pool_in_kw", "pool_out_kw"], 0)
    meters = {"start": datetime(2024, 5, 15, tzinfo=UTC), "member": ["a", "a", "b"], "cost_eur": [1, 2, 4]}
    store.write("meters", site, DAY, pl.DataFrame(meters | flows))
    curve = {"window": "w", "direction": "up", "shape": "free", "cost_eur": 7, "error_eur": 0}
    steps = {"step": [0, 1], "price_eur_per_kwh": [0.0, 0.1], "energy_kwh": [2, 5]}
    store.write("curves", site, DAY, pl.DataFrame(curve | steps))
    checks = {"suite": "s", "check": ["x", "y"], "outcome": ["passed", "warning"], "periods": 1, "digest": ""}
    store.write("validation", site, DAY, pl.DataFrame(checks))

    monkeypatch.chdir(tmp_path)
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as db:
        db.execute(bundled("sql/views.sql").read_text())
        assert db.sql("FROM daily_baseline").fetchall() == [(site, DAY, 2, 7)]
        assert db.sql("SELECT added_kwh FROM bidding_curves ORDER BY step").fetchall() == [(2,), (3,)]
        assert db.sql('SELECT "check" FROM data_quality').fetchall() == [("y",)]
