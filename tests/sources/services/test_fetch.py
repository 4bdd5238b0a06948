import json
import logging
import zipfile
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from functools import partial
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest
from pydantic import ValidationError

from flexops.core.errors import InputError
from flexops.sources.services import client
from flexops.sources.services.client import token_of
from flexops.sources.services.entsoe import Entsoe
from flexops.sources.services.fetch import WebSourceReader
from flexops.sources.services.fingrid import Fingrid
from flexops.sources.services.omie import Omie
from flexops.sources.services.open_meteo import OpenMeteo
from flexops.sources.services.values import market_day, midnight
from flexops.sources.url import UrlSource
from tests.sites import shared
from tests.sources.services import server as stub
from tests.sources.services.server import HOUR, NO_DATA, TOKEN

pytestmark = pytest.mark.slow

DAY = timedelta(days=1)
SPAN = midnight(date(2024, 5, 15)), midnight(date(2024, 5, 16))


@pytest.fixture
def visit(tmp_path):
    return WebSourceReader(tmp_path, ZoneInfo("Europe/Helsinki"), SPAN[0], live=False)


@pytest.fixture
def pauses(monkeypatch):
    """The client's pauses, noted and not waited for."""
    noted = []
    clock = SimpleNamespace(monotonic=client.time.monotonic, sleep=noted.append)
    monkeypatch.setattr(client, "time", clock)
    monkeypatch.setattr("tenacity.nap.time", clock)
    return noted


def prices(server, **more):
    own = {"base_url": server.url, "token_env": "FLEXOPS_ENTSOE_TOKEN"}
    return Entsoe.model_validate(own | {"area": "FI", "series": "spot"} | more)


def weather(server, **more):
    return OpenMeteo.model_validate({"base_url": server.url, "latitude": 50, "longitude": 10} | more)


@pytest.fixture
def hosts(server, monkeypatch):
    """Every request goes to the loopback server, with the host that it was meant for as the path's start."""
    send = client.request

    def diverted(url, **options):
        return send(f"{server.url}/{url.removeprefix('https://')}", **options)

    monkeypatch.setattr(client, "request", diverted)
    server.answer = stub.open_meteo_hosts
    return lambda: [path.split("/")[1].removesuffix(".open-meteo.com") for path, *_ in server.requests]


def backtest_of(visit, days_ago):
    """The reader of that day's plan, and the span that it asks for: six weeks of history, and the day."""
    start = midnight(market_day(datetime.now(UTC)) - days_ago * DAY)
    return replace(visit, at=start - DAY / 2), (start - 44 * DAY, start + 2 * DAY)


def read(visit, service, span=SPAN):
    problem = visit.fetch([service], span).get(service)
    return visit.read(service, span, visit.at, problem), problem


def test_day_ahead_prices_come_under_the_sites_name(server, visit):
    readings, problem = read(visit, prices(server))
    assert (problem, set(readings["series"])) == (None, {"spot"})
    assert readings["value"].to_list() == pytest.approx([0.1 + h / 1000 for h in (22, 23, *range(22))])
    [(_, query, _)] = server.requests
    asked = {"securityToken": TOKEN, "in_Domain": "10YFI-1--------U", "periodStart": "202405142200"}
    assert asked.items() <= query.items()


def test_each_service_is_known_when_it_publishes(server):
    assert [prices(server, area=area).known for area in ("pt", "ES", "FI")] == [time(12), time(13), time(14)]
    assert prices(server, data="balancing", series={"a": "up"}).known == "after"
    assert prices(server, known="15:00").known == time(15)
    assert Fingrid(base_url=server.url, series={"a": 244}).known == "after"
    assert Omie(base_url=server.url, series={"a": "PT"}).known == time(12)
    assert weather(server, series="air").known == "ahead"


@pytest.mark.parametrize(
    ("fields", "mend"),
    [
        ({"area": "Finland"}, "EIC code"),
        ({"data": "balancing"}, "Write it like {spot: up}"),
        ({"series": {"spot": "prise"}}, "Did you mean price"),
    ],
)
def test_a_slip_in_the_settings_is_refused_with_its_mend(server, fields, mend):
    with pytest.raises(ValidationError, match=mend):
        prices(server, **fields)


def test_a_backfill_repeats_offline_and_its_next_days_came_with_the_first(server, visit):
    first, _ = read(visit, prices(server))
    server.answer = lambda *_: 500
    assert read(visit, prices(server))[0].equals(first)
    later, problem = read(visit, prices(server), (SPAN[0] + 9 * DAY, SPAN[1] + 9 * DAY))
    assert (later.height, problem, len(server.requests)) == (24, None, 1)


def test_a_damaged_archive_file_is_fetched_again(server, visit):
    visit.fetch([prices(server)], SPAN)
    next(visit.root.rglob("*.zip")).write_bytes(b"PK\x03\x04")
    assert read(visit, prices(server))[0].height == 24


def test_a_live_run_asks_once_and_the_next_only_for_days_that_may_change(server, visit):
    now = datetime.now(UTC)
    span, first = (now - 20 * DAY, now + DAY), replace(visit, at=now - HOUR, live=True)
    for run in (first, first, replace(first, at=now)):
        assert run.fetch([prices(server)], span) == {}
    starts = [query["periodStart"] for _, query, _ in server.requests]
    assert starts == [f"{midnight(market_day(at)):%Y%m%d%H%M}" for at in (span[0], now)]


def test_a_replay_sees_the_forecast_of_its_time(server, visit):
    now, service = datetime.now(UTC), weather(server, series="air")
    span = now + DAY, now + 2 * DAY
    for hours_ago, celsius in ((2, 5), (1, 8)):
        server.answer = partial(stub.open_meteo, celsius=celsius)
        replace(visit, at=now - hours_ago * HOUR, live=True).fetch([service], span)
    seen = [set(read(replace(visit, at=now - h * HOUR), service, span)[0]["value"]) for h in (1.5, 0.5)]
    assert (seen, len(server.requests)) == ([{5}, {8}], 2)


@pytest.mark.parametrize("fault", [429, 500, "half", "half, unannounced", "hang up", b""])
def test_a_passing_fault_is_retried(server, visit, pauses, fault):
    server.faults = [fault, fault]
    readings, problem = read(visit, prices(server))
    assert (readings.height, problem, [pause for pause in pauses if pause]) == (24, None, [1, 2])


def test_retry_after_is_obeyed_or_ends_the_attempts_if_it_is_too_long(server, visit, pauses):
    server.faults = [
        (429, {"Retry-After": "7"}, b""),
        (429, {"Retry-After": "Fri, 01 Jan 2100 00:00:00 GMT"}, b""),
    ]
    assert read(visit, prices(server))[1] == "entsoe (spot) is down: it answered HTTP 429."
    assert [pause for pause in pauses if pause] == [7]


@pytest.mark.parametrize(("status", "attempts"), [(503, 4), (401, 1), (400, 1), (302, 1)])
def test_a_dead_service_leaves_its_series_empty_and_is_not_asked_again(
    server, visit, pauses, status, attempts
):
    server.answer = lambda *_: (status, {"Location": f"{server.url}/moved"}, b"")
    for hour in range(3):
        readings, problem = read(replace(visit, at=visit.at + hour * HOUR), prices(server))
        assert f"HTTP {status}" in problem
        assert readings.select("series", "value", "fault").rows() == [("spot", None, problem)]
    assert len(server.requests) == attempts


@pytest.mark.parametrize("status", [200, 400])
def test_no_matching_data_is_no_outage_at_either_status(server, visit, status):
    server.faults, later = [(status, {}, NO_DATA)], (SPAN[0] + 400 * DAY, SPAN[1] + 400 * DAY)
    readings, problem = read(visit, prices(server))
    assert (readings["value"].count(), problem) == (0, None)
    readings, problem = read(visit, prices(server), later)
    assert (readings["value"].min(), problem) == (0.1, None)


def test_a_live_run_keeps_what_the_archive_holds_and_the_next_tries_again(server, visit):
    now, service = datetime.now(UTC), prices(server)
    runs = [replace(visit, at=now - minutes * HOUR / 60, live=True) for minutes in (3, 2, 2, 1)]
    server.faults = [stub.document(stub.series(stub.period(now - HOUR, now, 60, {1: 70}))), 401]
    outcomes = [read(run, service, (now - HOUR, now)) for run in runs]
    assert [bool(problem) for _, problem in outcomes] == [False, True, True, False]
    assert set(outcomes[2][0]["value"]) == {0.07}


def test_silent_services_are_waited_for_together(server, visit):
    server.answer = lambda *_: "silence"
    problems = visit.fetch([prices(server, area=area, timeout_seconds=0.3) for area in ("FI", "ES")], SPAN)
    assert list(problems.values()) == ["entsoe (spot) is down: it did not answer in time."] * 2
    assert len({query["in_Domain"] for _, query, _ in server.requests[:2]}) == 2


@pytest.mark.lengthy
def test_a_reply_that_takes_most_of_the_time_limit_is_waited_for(server, visit):
    def slowly(path, query):
        server.closing.wait(7)
        return NO_DATA

    server.answer = slowly
    assert (read(visit, prices(server, timeout_seconds=13))[1], len(server.requests)) == (None, 1)


def test_no_data_is_no_fault(server, visit):
    server.answer = lambda *_: NO_DATA
    readings, problem = read(visit, prices(server))
    assert (readings["fault"].to_list(), problem, len(server.requests)) == (
        ["the web source has no data"],
        None,
        1,
    )


def test_an_oversized_reply_is_dropped(server, visit, monkeypatch):
    monkeypatch.setattr(client, "MAX_BYTES", 1000)
    assert "its reply is over" in read(visit, prices(server))[1]


def test_an_echoed_token_reaches_no_log_error_or_file(server, visit, caplog):
    caplog.set_level(logging.DEBUG)
    echo = NO_DATA.replace(b"found", f"for {TOKEN}".encode())
    server.faults = [echo, (400, {}, echo.replace(b"No matching data", b"Bad request"))]
    read(visit, prices(server))
    problem = read(visit, prices(server, area="ES"))[1]
    [reply], [note] = visit.root.rglob("*.zip"), visit.root.rglob("*.txt")
    for text in (problem, caplog.text, zipfile.ZipFile(reply).read("reply-0001").decode(), note.read_text()):
        assert "[token]" in text and "s3cret" not in text


def test_without_a_token_nothing_is_asked_until_it_is_set(server, visit, monkeypatch):
    service = prices(server, token_env="MY_TOKEN")
    with pytest.raises(InputError, match="MY_TOKEN is not set"):
        client.token_of(service)
    assert "MY_TOKEN is not set" in read(visit, service)[1] and not server.requests
    monkeypatch.setenv("MY_TOKEN", TOKEN)
    assert read(visit, service)[1] is None


def test_a_default_token_leaves_the_machine_only_for_its_provider(server, visit):
    own = prices(server, token_env=None)
    assert read(visit, own)[1] is None
    with pytest.raises(InputError, match="FLEXOPS_ENTSOE_TOKEN is not sent there"):
        token_of(own.model_copy(update={"base_url": "https://other.example"}))
    assert client.token_of(Entsoe(area="FI", series="spot")) == TOKEN


def test_an_absurd_price_is_not_archived(server, visit, pauses):
    server.answer = lambda *_: stub.document(stub.series(stub.period(*SPAN, 60, {1: 1e300})))
    assert "has 1e+300 as a value" in read(visit, prices(server))[1]
    assert not list(visit.root.rglob("*.zip"))


@pytest.mark.parametrize(("minutes", "hours"), [(-1, 0), (0, 1)])
def test_portugals_last_hour_is_not_seen_before_the_next_days_auction(server, visit, minutes, hours):
    """23:00 on the 14th in Lisbon is auctioned at 12:00 on the 14th, which is 11:00 UTC."""
    at = datetime(2024, 5, 14, 11, tzinfo=UTC) + timedelta(minutes=minutes)
    readings, _ = read(replace(visit, zone=ZoneInfo("Europe/Lisbon"), at=at), prices(server, area="PT"))
    assert len(readings.filter(start=SPAN[0]).drop_nulls("value")) == hours


def test_fingrids_pages_are_followed_at_its_pace(server, visit, pauses, monkeypatch):
    monkeypatch.setattr(Fingrid, "PACE", ((1, 2),))
    service = Fingrid(
        base_url=server.url, token_env="FLEXOPS_FINGRID_TOKEN", series={"up": "up_price", "held": 329}
    )
    readings, _ = read(visit, service, (SPAN[0], SPAN[0] + 62 * DAY))
    assert dict(readings["value"].round(6).value_counts().rows()) == {0.0244: 62 * 24, 0.0329: 62 * 24}
    assert [(query["page"], headers["x-api-key"]) for _, query, headers in server.requests] == [
        (page, TOKEN) for page in "1212"
    ]
    assert [pause > 0 for pause in pauses] == [False, True, True, True]


def test_a_backtest_of_germany_gets_every_day_though_each_has_two_series(server, visit):
    server.answer = stub.two_auctions
    reader, span = backtest_of(visit, 30)
    readings, problem = read(reader, prices(server, area="DE-LU"), span)
    assert problem is None
    within = readings.filter(readings["start"].is_between(*span, closed="left"))
    by_hour = [at.astimezone(stub.CET).day / 1000 for at in stub.hours(*span)]
    assert within["value"].to_list() == by_hour
    assert [query["offset"] for _, query, _ in server.requests] == ["0", "100"]


@pytest.mark.parametrize(
    ("data", "name", "kind", "tag"),
    [
        ("reserve", "up", "A81", "procurement_Price.amount"),
        ("balancing", "up", "A84", "activation_Price.amount"),
        ("imbalance", "deficit", "A85", "imbalance_Price.amount"),
    ],
)
@pytest.mark.parametrize("heeds_offset", [True, False])
def test_every_kind_of_price_is_paged_to_its_end(server, visit, data, name, kind, tag, heeds_offset):
    starts = [SPAN[0] + i * HOUR for i in range(200)]
    every = [stub.series(stub.period(at, at + HOUR, 60, {1: i}, tag)) for i, at in enumerate(starts)]
    server.answer = lambda _, q: (
        stub.capped(every, q, kind) if heeds_offset else stub.document(*every, kind=kind)
    )
    span = SPAN[0], SPAN[0] + 9 * DAY
    readings, problem = read(visit, prices(server, data=data, series={"mine": name}), span)
    assert (readings["value"].to_list(), problem) == ([i / 1000 for i in range(200)], None)
    assert len(server.requests) == (3 if heeds_offset else 2)


def test_an_hours_price_and_its_quarters_on_two_pages_count_once(server, visit):
    earlier = [stub.series(stub.period(SPAN[0] - HOUR, SPAN[0], 60, {1: 1}))] * 99
    both = [stub.series(stub.period(*SPAN, minutes, {1: minutes})) for minutes in (60, 15)]
    server.answer = lambda _, query: stub.capped(earlier + both, query)
    assert read(visit, prices(server))[0]["value"].to_list() == [0.06] * 24


def test_omie_is_asked_for_a_later_version_and_portugal_comes_first(server, visit):
    rows = "".join(f"2024;05;15;{i};40;50;\r\n" for i in range(1, 25))
    server.answer = lambda _, q: (
        f"MARGINALPDBC;\r\n{rows}*".encode() if q["filename"][-10:] == "20240515.2" else 404
    )
    readings, problem = read(
        visit, Omie(base_url=server.url, series={"spot": "pt"}), (SPAN[0], SPAN[1] + DAY)
    )
    assert (readings["value"].to_list(), problem) == ([0.04] * 24, None)


@pytest.mark.parametrize(
    ("token_env", "days_ago", "asked"),
    [
        (None, 0, ["api"]),
        (None, 55, ["api", "historical-forecast-api"]),
        (None, 400, ["historical-forecast-api"]),
        ("FLEXOPS_ENTSOE_TOKEN", 0, ["customer-api"]),
        ("FLEXOPS_ENTSOE_TOKEN", 55, ["customer-api", "customer-historical-forecast-api"]),
    ],
)
def test_weather_is_asked_of_the_host_for_its_key_and_its_age(hosts, visit, token_env, days_ago, asked):
    reader, span = backtest_of(visit, days_ago)
    service = OpenMeteo(latitude=50, longitude=10, series="air", token_env=token_env)
    readings, problem = read(reader, service, span)
    assert (problem, hosts()) == (None, asked)
    assert set(stub.hours(*span)) <= set(readings["start"]) and readings["start"].is_unique().all()


def test_a_plan_without_history_still_gives_the_last_three_months_and_says_why_no_more(server, hosts, visit):
    server.answer = partial(stub.open_meteo_hosts, has_history=False)
    reader, span = backtest_of(visit, 55)
    paid = {"base_url": "https://customer-api.open-meteo.com/v1", "token_env": "FLEXOPS_ENTSOE_TOKEN"}
    readings, problem = read(reader, OpenMeteo(latitude=50, longitude=10, series="air", **paid), span)
    assert "HTTP 403 (It needs the Professional plan)" in problem
    assert readings["start"].min() == midnight(market_day(datetime.now(UTC)) - 90 * DAY)


def test_a_key_does_not_move_the_archive_of_the_weather(server, hosts, visit):
    place = {"latitude": 50, "longitude": 10, "series": "air"}
    read(visit, OpenMeteo(**place))
    readings, _ = read(visit, OpenMeteo(token_env="FLEXOPS_ENTSOE_TOKEN", **place))
    assert (readings["value"].to_list(), hosts()) == ([20] * 24, ["historical-forecast-api"])


def test_pv_power_follows_the_hand_calculation_and_arrays_share_one_request(server, visit):
    flat = {"tilt": 0, "azimuth": 180}
    arrays = [{"series": "unit"} | flat, *({"series": "roof", "peak_kw": kw} | flat for kw in (2, 3))]
    readings, _ = read(visit, weather(server, arrays=arrays))
    # Faiman at 1 m/s: the cells are 400 / (25 + 6.84) K above the air's 10 °C.
    per_kw = 0.4 * (1 - 0.004 * (10 + 400 / 31.84 - 25)) * 0.86
    for name, kw in (("unit", 1), ("roof", 5)):
        power = readings.filter(series=name)["value"].to_list()
        assert power == pytest.approx([0] * 11 + [kw * per_kw] * 4 + [0] * 9)
    assert len(server.requests) == 1


def test_under_recorded_weather_an_east_roof_peaks_before_a_west_one(server, visit):
    recorded = shared("data/open-meteo/weatherforecast_openmeteo_1.json").read_bytes()
    server.answer = lambda *_: recorded
    arrays = [{"series": str(azimuth), "tilt": 40, "azimuth": azimuth} for azimuth in (90, 180, 270, 0)]
    readings, _ = read(
        visit, weather(server, arrays=arrays), (midnight(date(2026, 3, 2)), midnight(date(2026, 3, 3)))
    )
    east, south, west, north = (readings.filter(series=array["series"])["value"] for array in arrays)
    assert east.arg_max() < south.arg_max() < west.arg_max()
    assert north.sum() < east.sum() < south.sum()


def test_a_csv_url_is_read_as_a_file_is(server, visit):
    server.answer = lambda *_: b"time;Other;Heat\n15.05.2024 12:00;x;1,5\n15.05.2024 13:00;x;2,5\n"
    service = UrlSource(base_url=f"{server.url}/a.csv", query={"from": "{start}"}, series={"demand": "heat"})
    readings, _ = read(visit, service)
    noon = datetime(2024, 5, 15, 9, tzinfo=UTC)
    assert readings.select("series", "start", "value").rows() == [
        ("demand", noon, 1.5),
        ("demand", noon + HOUR, 2.5),
    ]
    assert server.requests[0][:2] == ("/a.csv", {"from": "2024-05-14T22:00:00Z"})


def test_a_json_url_is_read_by_its_record_path_with_a_bearer_token(server, visit):
    rows = [
        {"at": int((SPAN[0] + i * HOUR).timestamp()), "kw": {"a": kw}}
        for i, kw in enumerate((1.234, None, 3))
    ]
    server.answer = lambda *_: json.dumps({"result": {"rows": rows}}).encode()
    fields = {
        "base_url": server.url,
        "time": "at",
        "series": {"load": "kw.a"},
        "token_env": "FLEXOPS_ENTSOE_TOKEN",
    }
    readings, _ = read(visit, UrlSource(records="result.rows", **fields))
    assert readings.select("end", "value").rows() == [(SPAN[0] + HOUR, 1.234), (SPAN[0] + 3 * HOUR, 3)]
    assert server.requests[0][2]["Authorization"] == f"Bearer {TOKEN}"
    wrong = UrlSource(records="result.row", query={"v": 2}, **fields)
    assert "has no result.row. Did you mean rows?" in read(visit, wrong)[1]
