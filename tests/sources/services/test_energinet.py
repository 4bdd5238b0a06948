import csv
import json
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest
import yaml
from polars.testing import assert_frame_equal
from pydantic import ValidationError

import flexops
from flexops.core.errors import InputError
from flexops.pipeline.feed import require_tokens
from flexops.sources.services import client, energinet
from flexops.sources.services.energinet import Energinet
from flexops.sources.services.fetch import WebSourceReader
from flexops.sources.services.values import market_day, midnight
from tests.sites import shared
from tests.sources.services import energi_data_service as stub
from tests.sources.services.energi_data_service import DANISH, HOUR, QUARTER

pytestmark = pytest.mark.slow

PAGE = Path(__file__).parents[3] / "docs/reference/web-sources.md"
DAY = timedelta(days=1)
AUTUMN = date(2025, 10, 26)
BALANCING = {"up": "up_price", "down": "down_price", "imbalance": "imbalance_price", "direction": "direction"}
CAPACITY = {"capacity_up": "capacity_price_up", "capacity_down": "capacity_price_down"}


@pytest.fixture
def service(server, monkeypatch):
    """The client's pauses move its time on."""

    server.answer = service = stub.EnergiDataService()

    def sleep(seconds):
        service.seconds += seconds

    clock = SimpleNamespace(monotonic=client.time.monotonic, sleep=sleep)
    monkeypatch.setattr(client, "time", clock)
    monkeypatch.setattr("tenacity.nap.time", clock)
    return service


@pytest.fixture
def short_requests(monkeypatch):
    monkeypatch.setattr(energinet, "_PERIODS_A_REQUEST", 4 * 96)
    monkeypatch.setattr(Energinet, "DAYS_BEFORE", 0)


@pytest.fixture
def visit(tmp_path):
    return WebSourceReader(tmp_path, DANISH, midnight(AUTUMN), live=False)


def source(server, series="spot", **more):
    return Energinet.model_validate({"base_url": server.url, "area": "DK1", "series": series} | more)


def read(visit, web_source, first=AUTUMN, days=1):
    span = midnight(first), midnight(first + days * DAY)
    problem = visit.fetch([web_source], span).get(web_source)
    return visit.read(web_source, span, visit.at, problem), problem


def documented_site(folder, server, sources=None):
    site = yaml.safe_load(re.search(r"## Energinet.*?```yaml(.*?)```", PAGE.read_text("utf-8"), re.S)[1])
    site["sources"] = sources or [each | {"base_url": server.url} for each in site["sources"]]
    folder.mkdir()
    (folder / "site.yaml").write_text(yaml.safe_dump(site))
    return flexops.load_site(folder)


def test_the_default_address_is_energinets():
    asked, spot = [], Energinet(area="DK2", series="spot")
    list(spot.replies(AUTUMN, AUTUMN, lambda path, _: asked.append(spot.root(AUTUMN) + path) or []))
    assert asked == ["https://api.energidataservice.dk/dataset/DayAheadPrices"]


def test_each_series_is_known_when_it_is_published(server):
    timings = [source(server, series).timing for series in ("spot", CAPACITY, BALANCING)]
    assert timings == [time(13), time(9, 10), HOUR / 2]
    assert source(server, BALANCING, known="After").timing == HOUR / 2
    assert source(server, BALANCING, delay_hours=0).timing == timedelta(0)
    assert source(server, BALANCING, known="ahead").timing == "ahead"
    assert source(server, CAPACITY, known="08:30").timing == time(8, 30)


@pytest.mark.parametrize(
    ("fields", "mend"),
    [
        ({"area": "DK"}, "is DK, which is not known"),
        ({"series": {"up": "up_prise"}}, "Did you mean up_price"),
        ({"series": {}}, "is empty"),
        ({"series": {"a": "price", "b": "direction"}}, "price and direction, which are known at different"),
    ],
)
def test_a_slip_in_the_settings_is_refused_with_its_mend(server, fields, mend):
    with pytest.raises(ValidationError, match=mend):
        source(server, **fields)


@pytest.mark.usefixtures("service", "short_requests")
class TestValues:
    def test_they_come_in_the_products_units_for_their_own_area(self, server, visit):
        noon = datetime(2025, 10, 26, 12, tzinfo=UTC)
        sources = [source(server, series) for series in ("spot", CAPACITY, BALANCING)]
        sources.append(source(server, "east", area="dk2"))
        readings = pl.concat(read(visit, each)[0] for each in sources).filter(start=noon)
        assert {
            name: (value, end - noon) for name, value, end in readings["series", "value", "end"].rows()
        } == {
            "spot": (0.112, QUARTER),
            "east": (1.112, QUARTER),
            "capacity_up": (0.03, HOUR),
            "capacity_down": (0.002, HOUR),
            "up": (0.312, QUARTER),
            "down": (-0.038, QUARTER),
            "imbalance": (0.119, QUARTER),
            "direction": (-1, QUARTER),
        }
        assert len(server.requests) == 3

    @pytest.mark.parametrize(
        ("first", "days", "minutes"),
        [
            (date(2025, 3, 30), 1, [60] * 23),
            (date(2025, 9, 30), 2, [60] * 24 + [15] * 96),
            (AUTUMN, 1, [15] * 100),
        ],
    )
    def test_spot_fills_the_days_on_which_the_clock_or_the_market_changed(
        self, server, visit, first, days, minutes
    ):
        readings, _ = read(visit, source(server), first, days)
        assert (readings["end"] - readings["start"]).dt.total_minutes().to_list() == minutes
        assert readings["start"].to_list() == [midnight(first), *readings["end"][:-1]]
        by_clock = [0.1 + (at.hour + at.minute / 60) / 1000 for at in readings["start"]]
        assert readings["value"].to_list() == pytest.approx(by_clock)

    def test_a_null_is_a_gap_in_its_own_series_alone(self, server, service, visit):
        def pending(dataset, at, area):
            return stub.generated(dataset, at, area) | ({"ImbalancePriceEUR": None} if at.hour == 5 else {})

        service.values = pending
        counts = read(visit, source(server, BALANCING))[0]["series"].value_counts()
        assert dict(counts.rows()) == {"up": 100, "down": 100, "direction": 100, "imbalance": 96}

    def test_local_activations_come_in_kw_and_a_null_is_none_activated(self, server, visit):
        volumes = source(server, {"up": "activated_up", "down": "activated_down"})
        readings = read(visit, volumes)[0].filter(start=datetime(2025, 10, 26, 12, tzinfo=UTC))
        assert (dict(readings["series", "value"].rows()), volumes.timing) == (
            {"up": 0, "down": 97_000},
            HOUR / 2,
        )

    def test_the_days_before_a_data_set_began_are_no_fault(self, server, visit):
        readings, problem = read(visit, source(server, {"up": "up_price"}), date(2025, 3, 2), 3)
        assert (readings["start"].min(), problem) == (datetime(2025, 3, 4, 12, tzinfo=UTC), None)

    def test_capacity_prices_by_the_quarter_hour_would_not_overlap(self, server, visit, monkeypatch):
        monkeypatch.setitem(stub.DATASETS, "mFRRCapacityMarket", stub.DATASETS["DayAheadPrices"])
        readings, _ = read(visit, source(server, {"held": "capacity_price_up"}))
        assert (readings["end"] - readings["start"]).to_list() == [QUARTER] * 100

    @pytest.mark.parametrize(
        ("reply", "cause"),
        [
            ({"total": 200, "records": []}, "holds 0 of its 200 records"),
            ({"success": False}, "holds no records"),
            ({"records": [{"PriceArea": "DK1", "TimeUTC": "2025-10-26T00:00:00"}]}, "DayAheadPriceEUR"),
        ],
    )
    def test_a_reply_that_is_not_whole_is_not_archived(self, server, visit, reply, cause):
        server.faults = [json.dumps(reply).encode()] * 4
        assert cause in read(visit, source(server))[1]
        assert not list(visit.root.rglob("*.zip"))


def test_a_request_within_a_minute_of_another_waits_its_turn(server, service, short_requests, visit):
    outcomes = [read(visit, source(server), AUTUMN + days * DAY) for days in (1, 10)]
    assert [(readings.height, problem) for readings, problem in outcomes] == [(96, None)] * 2
    assert (service.refused, round(service.seconds)) == (1, 60)


def test_sites_that_run_together_share_one_request_and_a_later_run_asks_again(server, service, visit):
    now = datetime.now(UTC)

    def slowly(path, query):
        server.closing.wait(0.1)
        return service(path, query)

    def run(seconds, area):
        reader = replace(visit, at=now - timedelta(seconds=seconds), live=True)
        return read(reader, source(server, area=area), market_day(now) + DAY)

    server.answer = slowly
    with ThreadPoolExecutor() as pool:
        outcomes = list(pool.map(run, (0, 1, 2), ("DK1", "DK2", "DK1")))
    assert [(readings["value"].min(), problem) for readings, problem in outcomes] == [
        (0.1, None),
        (1.1, None),
        (0.1, None),
    ]
    assert len(server.requests) == 1

    [reply] = visit.root.rglob("*.zip")
    days, fetched = reply.name.rsplit("_", 2)[0], f"{now - HOUR / 30:%Y%m%dT%H%M%S.%fZ}"
    reply.rename(reply.with_name(f"{days}_{fetched}_{fetched}.zip"))
    service.seconds += 120
    assert (run(0, "DK1")[1], len(server.requests)) == (None, 2)


def test_a_backtest_that_is_refused_its_day_says_why(server, service, short_requests, visit, tmp_path):
    site = documented_site(tmp_path / "site", server)
    for each in site.sources:
        read(replace(visit, root=tmp_path / "out/archive"), each, AUTUMN - 4 * DAY)
    server.answer = lambda *_: (429, {"Retry-After": 300}, b"")
    with pytest.raises(InputError, match=r"for 2025-10-26\. energinet \(.*\) is down: it answered HTTP 429"):
        flexops.backtest(site, AUTUMN, AUTUMN, out=tmp_path / "out")


def test_the_manuals_danish_site_plans_and_backtests_with_no_token(server, service, tmp_path, monkeypatch):
    monkeypatch.setattr(energinet, "_PERIODS_A_REQUEST", 62 * 96)
    site, out = documented_site(tmp_path / "site", server), tmp_path / "out"
    require_tokens(site)
    result = flexops.backtest(site, AUTUMN, AUTUMN, strategies="firm", out=out)
    assert result.backtest["gain_eur"].item() > 0 and result.flags.filter(kind="source_down").is_empty()

    plan = flexops.plan(site, AUTUMN, out=out)
    # At 06:30 neither auction has been held, though the archive has both.
    assert set(plan.inputs["origin"]) == {"forecast"}
    assert plan.flags.filter(kind="source_down").is_empty() and plan.reserve_offers.height
    assert (len(server.requests), service.refused) == (4, 0)


@pytest.mark.long
def test_every_value_of_2025_is_that_of_the_reference_case(server, service, visit):
    service.values, case = stub.published, shared("cases/denmark-battery")
    files = {"day_ahead": {"spot": "price"}, "capacity": CAPACITY, "series": BALANCING}
    for file, series in files.items():
        expected = pl.read_parquet(case / f"{file}.parquet")
        readings, problem = read(visit, source(server, series), date(2025, 3, 5), 301)
        assert problem is None
        for name in series:
            given = expected.join_asof(readings.filter(series=name), left_on="time", right_on="start")
            held = given.filter(pl.col("time") < pl.col("end"))
            assert held["value"].to_list() == pytest.approx(held[name].to_list())
            # Energinet gave no direction for 16 quarter-hours.
            assert given.height - held.height == (16 if name == "direction" else 0)


@pytest.mark.long
@pytest.mark.parametrize("day", [date(2025, 3, 30), date(2025, 10, 1), AUTUMN])
def test_a_backtest_gives_what_it_does_from_the_published_tables(server, service, tmp_path, day):
    def as_file(table, known, **columns):
        rows = [
            [
                f"{stamp}Z",
                *(row[c] and float(row[c]) / (1000 if "eur" in c.lower() else 1) for c in columns.values()),
            ]
            for stamp, row in stub.table(table).items()
        ]
        with (file := tmp_path / f"{table}.csv").open("w") as stream:
            csv.writer(stream).writerows([["time", *columns], *rows])
        return {"path": str(file), "known": known, "delay_hours": 0.5 * (known == "after")}

    service.values = stub.published
    balancing = {"up": "mFRRMarginalPriceUpEUR", "down": "mFRRMarginalPriceDownEUR"}
    files = [
        as_file("spot", "13:00", spot="spot_price_eur"),
        as_file("mfrr_cap", "09:10", capacity_up="UpPriceEUR", capacity_down="DownPriceEUR"),
        as_file(
            "imbalance", "after", **balancing, imbalance="ImbalancePriceEUR", direction="DominatingDirection"
        ),
    ]
    sites = documented_site(tmp_path / "web", server), documented_site(tmp_path / "files", server, files)
    web, filed = (flexops.backtest(site, day, day, strategies="firm") for site in sites)
    assert_frame_equal(web.results, filed.results)
    assert service.refused == 0


def test_its_prices_are_in_eur_on_a_site_in_kroner(server, service, tmp_path):
    service.values = lambda *_: {"DayAheadPriceEUR": 100.0}
    site = {
        "name": "dk",
        "timezone": "Europe/Copenhagen",
        "currency": {"code": "DKK", "per_eur": 7.5},
        "sources": [{"type": "energinet", "base_url": server.url, "area": "DK1", "series": "spot"}],
        "tariff": {"buy": {"series": "spot", "add": 1.5}},
        "members": [{"id": "home", "contracted_kw": 10, "load_kw": 1}],
    }
    (tmp_path / "site.yaml").write_text(yaml.safe_dump(site))
    assert flexops.plan(tmp_path, "2025-12-10").meters["cost_eur"].sum() == pytest.approx(24 * (0.1 + 0.2))
