from datetime import date

import polars as pl
import pytest

from flexops.pipeline.day_ahead.plan_day import plan_day
from tests.runs import runs
from tests.sites import battery, fields, home, hourly, reserve, shared, window, write_site

FINLAND_DAY = date(2018, 6, 14)


def rows(out, table="backtest"):
    return pl.read_parquet(out / table / "**/*.parquet")


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_backtest_compares_strategies_and_resumes_where_it_stopped(tmp_path, flexops):
    site = write_site(tmp_path / "site", fields(home(battery(capacity_kwh=40), load_kw=8), reserve=reserve()))
    out = tmp_path / "out"
    arguments = (
        "backtest",
        site,
        "--from",
        "2024-05-15",
        "--out",
        out,
        "--strategies",
        "none,firm,hindsight",
        "--jobs",
        2,
    )
    assert flexops(*arguments, "--to", "2024-05-15").status == 0
    first = rows(out)
    assert "2024-05-16 (2/2)" in flexops(*arguments, "--to", "2024-05-16").out
    assert rows(out).head(3).equals(first)
    # Nothing is ever called, so standing by with 5 kW each way is all that there is to earn.
    second = dict(rows(out).tail(3)["strategy", "net_cost_eur"].rows())
    assert second == pytest.approx({"none": 38.4, "firm": 38.4 - 2.4, "hindsight": 38.4 - 2.4}, abs=1e-3)


@pytest.mark.slow
def test_corrected_data_is_planned_again_on_resuming(tmp_path, flexops):
    for load in (1, 3):
        site = write_site(tmp_path, fields(home(load_kw="load")), load=hourly(1, h8=load))
        days = ("--from", "2024-05-15", "--to", "2024-05-15")
        assert flexops("backtest", site, *days, "--out", tmp_path / "out", "--strategies", "firm").status == 0
        assert rows(tmp_path / "out", "baseline")["net_kw"].max() == load


@pytest.mark.slow
@pytest.mark.lengthy
def test_hindsight_delivers_curves_that_leave_no_headroom_for_reserve_around_them(tmp_path, flexops):
    flexibility = {"windows": [window(10, 12, "up"), window(12, 14, "down")]}
    site = write_site(
        tmp_path, fields(home(battery(), load_kw=8), reserve=reserve(), flexibility=flexibility)
    )
    days = ("--from", "2024-05-15", "--to", "2024-05-15")
    assert (
        flexops("backtest", site, *days, "--out", tmp_path / "out", "--strategies", "hindsight").status == 0
    )
    assert rows(tmp_path / "out")["called_kwh", "delivered_kwh"].row(0) == pytest.approx((20, 20), abs=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--strategies", "frim"], "Did you mean firm?"),
        (["--strategies", "expected:30-70"], "no range"),
        ([], "Swap"),
    ],
)
def test_a_bad_request_is_refused(tmp_path, flexops, options, cause):
    site = write_site(tmp_path, fields(home(), reserve=reserve()))
    last = "2024-05-15" if options else "2024-05-14"
    done = flexops(
        "backtest", site, "--from", "2024-05-15", "--to", last, "--out", tmp_path / "out", *options
    )
    assert (done.status, cause in done.err) == (2, True)


@pytest.mark.slow
def test_no_day_ahead_output_depends_on_what_was_unknown_at_the_gate(tmp_path):
    def planned(name, change_from):
        folder = tmp_path / name
        folder.mkdir()
        for file in shared("cases/finland-2018").iterdir():
            if file.suffix == ".csv":
                later = pl.col("time") >= change_from[file.stem]
                changed = (
                    pl.when(later).then(-pl.col("direction")).otherwise("direction")
                    if file.stem == "series"
                    else []
                )
                frame = pl.read_csv(file, infer_schema_length=None).with_columns(changed)
                others = pl.exclude("time", "direction")
                frame.with_columns(pl.when(later).then(others * 0.6).otherwise(others).name.keep()).write_csv(
                    folder / file.name
                )
            else:
                (folder / file.name).write_text(file.read_text())
        plan_day(runs(folder, folder / "out").day_ahead(FINLAND_DAY))
        return [rows(folder / "out", table) for table in ("baseline", "schedules", "reserve_offers")]

    real = planned("real", {"series": "2019", "day_ahead": "2019"})
    unknown = planned("unknown", {"series": "2018-06-13T09", "day_ahead": "2018-06-14"})
    known = planned("known", {"series": "2018-06-12T09", "day_ahead": "2018-06-14"})
    assert all(a.equals(b) for a, b in zip(real, unknown, strict=True))
    assert not real[0].equals(known[0])


@pytest.mark.slow
@pytest.mark.parametrize(("known", "status"), [({}, 2), ({"known": "ahead"}, 0)])
def test_a_source_that_does_not_say_when_it_is_known_is_asked_to(tmp_path, flexops, known, status):
    site = fields(
        home(load_kw="load"), sources=[{"path": "series.csv"} | known], control={"horizon_hours": 1}
    )
    days = ("--from", "2024-05-15", "--to", "2024-05-15", "--strategies", "unmanaged", "--jobs", 1)
    done = flexops("backtest", write_site(tmp_path, site, load=hourly(1)), *days, "--out", tmp_path / "out")
    assert (done.status, "series.csv does not say when it is known" in done.err) == (status, bool(status))
