import polars as pl

from flexops.cli.show_day import hour_line
from flexops.ledger.entry import Kind
from tests.runs import runs
from tests.settlement.days import QUARTERS, meters, order
from tests.sites import DAY, at, fields, home, hourly, write_site


def test_an_hours_line_gives_the_mean_baseline_order_and_metered_power(tmp_path):
    run = runs(write_site(tmp_path / "site", fields(home())), tmp_path / "out").settlement(DAY)
    readings = meters(QUARTERS, {"a": hourly(h10=1), "b": hourly(h10=2.5)})
    orders = {
        "submitted_baseline": pl.DataFrame({"start": QUARTERS.starts, "net_kw": 5.0, "day_ahead_kw": 5.0}),
        "activations": pl.DataFrame([vars(order("reserve", "up", 10.25, 10.5, 8))]),
    }
    run.append(Kind.ORDERS, orders)
    run.append(Kind.CLOSE, {"readings": readings.with_columns(origin=pl.lit("simulated"))})
    assert hour_line(run, at(10)).split() == ["10:00", "5.00", "-2.00", "3.50"]
