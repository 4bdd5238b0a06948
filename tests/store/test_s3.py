"""Against moto's S3 server on loopback."""

import os
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

from flexops.core.basis import Mode
from flexops.core.errors import FlexopsError
from flexops.market.sandbox import serve
from flexops.pipeline.day_ahead.plan_day import plan_day
from flexops.pipeline.day_ahead.send import send
from flexops.pipeline.housekeeping import pack_past_days
from flexops.store.parquet import Store
from tests.runs import operate_live, reopened, runs, settled
from tests.sites import DAY, battery, fields, home, window, write_site

pytestmark = pytest.mark.slow

NAME = "O'Neil/St. Mary's 100%"


@pytest.fixture(scope="module", autouse=True)
def bucket():
    with pytest.MonkeyPatch.context() as patch:
        for name in [
            name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")
        ]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ACCESS_KEY_ID", "dummy")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        import boto3
        from moto.server import ThreadedMotoServer

        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        patch.setenv("AWS_ENDPOINT_URL", url := f"http://127.0.0.1:{server.get_host_and_port()[1]}")
        client = boto3.client("s3", endpoint_url=url)
        client.create_bucket(Bucket="flex")
        yield lambda: [one["Key"] for one in client.list_objects_v2(Bucket="flex")["Contents"]]
        server.stop()


def test_a_day_is_planned_sent_and_queried(tmp_path, flexops, monkeypatch, bucket):
    windows = {"windows": [window(18, 19, "up")]}
    site = write_site(tmp_path / "site", fields(home(battery()), name=NAME, flexibility=windows))
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FLEXOPS_STATE", raising=False)
    plan = ("plan", site, "--day", DAY, "--out", out := "s3://flex/live")
    assert (refused := flexops(*plan)).status == 2 and "FLEXOPS_STATE" in refused.err
    monkeypatch.setenv("FLEXOPS_STATE", str(tmp_path / "state"))
    assert flexops(*plan).status == 0

    with serve() as sandbox:
        for name, value in sandbox.environment.items():
            monkeypatch.setenv(name, value)
        plan_day(run := runs(site, out, Mode.REHEARSAL).day_ahead(DAY), "offer")
        assert [send(run, "curves").status for _ in "12"] == ["accepted", "unchanged"]
        assert len(sandbox.buyer.held(NAME)) == 1

    query = "SELECT site, on_time, max(energy_kwh) FROM gate_margins JOIN curves USING (site) GROUP BY ALL"
    assert flexops("sql", query, "--out", out, "--to", "a.parquet").status == 0
    assert pl.read_parquet("a.parquet").rows() == [(NAME, True, pytest.approx(5))]
    assert "live/offers/site=O%27Neil%2FSt%2E%20Mary%27s%20100%25/day=2024-05-15/data.parquet" in bucket()
    assert sorted(entry.name for entry in (tmp_path / "state/flex/live").iterdir()) == ["_locks", "outbox"]
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["a.parquet", "site", "state"]

    offers = run.rows("offers")
    assert pack_past_days(out, DAY + timedelta(2)).problems == []
    assert len([key for key in bucket() if key.startswith("live/ledger/") and key.endswith(".zip")]) == 1
    assert reopened(run).rows("offers").equals(offers)


def test_parts_and_pages_behave_as_in_a_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FLEXOPS_STATE", str(tmp_path))
    store = Store("s3://flex")
    for part, kw in (("x", 1), ("y", 2), ("x", 3)):
        frame = pl.DataFrame({"start": [datetime(2024, 5, 15, tzinfo=UTC)], "net_kw": [kw]})
        store.write("baseline", "a", DAY, frame, part)
        store.write("step_profiles", "a", DAY, frame.with_columns(window=pl.lit(part), step=1), part)
    assert store.read("step_profiles", "a", DAY)["net_kw"].to_list() == [3, 2]
    assert store.read("baseline", "a", DAY)["net_kw"].to_list() == [3, 2]
    store.drop("baseline", "a", DAY)
    assert not store.has("baseline", "a", DAY)
    assert store.write_page("p", "a", DAY, "é") == "s3://flex/reports/site=a/day=2024-05-15/p.html"
    assert (store.read_page("p", "a", DAY), store.read_page("q", "a", DAY)) == ("é", None)


def test_a_closed_month_is_issued_again_from_the_ledger(tmp_path, flexops, monkeypatch):
    monkeypatch.setenv("FLEXOPS_STATE", str(tmp_path))
    site = write_site(tmp_path / "site", fields(home(load_kw=1), control={"horizon_hours": 3}))
    operate_live(live := runs(site, out := "s3://flex/books", Mode.LIVE), [0])
    settled(live)
    bills, volume = ("bills", site, "--month", "2024-05", "--out", out), Store(out).volume
    assert "4.80 EUR to pay" in flexops(*bills, "--close").out
    issued = {key: volume.read(key) for key in volume.keys("statements")}
    volume.remove_all("statements")
    assert "was closed on" in flexops(*bills).out
    assert len(issued) == 3 and {key: volume.read(key) for key in volume.keys("statements")} == issued


def test_a_missing_bucket_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("FLEXOPS_STATE", str(tmp_path))
    with pytest.raises(FlexopsError, match=r"s3://absent/reports.*NO_SUCH_BUCKET.*bucket exists"):
        Store("s3://absent").write_page("p", "a", DAY, "x")
