import gzip
import io
import json
import re
import zipfile
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from flexops.core.errors import InputError
from flexops.sources.formats import read_reply
from flexops.sources.services import documents
from tests.sites import shared
from tests.sources.services.server import HOUR, NO_DATA, document, period, series

TWO_HOURS = "2025-10-05T00:00Z", "2025-10-05T02:00Z"


def read(raw):
    return read_reply(raw, "reply")


def recorded(path):
    return read(shared(f"data/{path}").read_bytes())


def per_mwh(readings, name=None):
    return ((readings.filter(series=name) if name else readings)["value"] * 1000).round(6).to_list()


def zipped(*members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as packed:
        for i, member in enumerate(members):
            packed.writestr(f"{i}.xml", member)
    return data.getvalue()


@pytest.mark.parametrize(
    ("curve", "prices"), [("A03", [10, 20, 20, 20, -5, -5, -5, -5]), ("A01", [10, 20, -5])]
)
def test_omitted_points_repeat_to_the_end_of_the_period_only_on_curve_a03(curve, prices):
    reply = document(series(period(*TWO_HOURS, 15, {1: 10, 5: -5, 2: 20}), curve=curve))
    assert per_mwh(read(reply)) == prices


def test_only_the_coupled_day_ahead_auction_is_read():
    tag = "classificationSequence_AttributeInstanceComponent.position"
    intraday = "<contract_MarketAgreement.type>A07</contract_MarketAgreement.type>"
    marks = {2: f"<{tag}>2</{tag}>", 1: f"<{tag}>1</{tag}>", 3: intraday}
    reply = document(
        *(series(period(*TWO_HOURS, 60, {1: price}), more=mark) for price, mark in marks.items())
    )
    assert per_mwh(read(reply)) == [1, 1]


@pytest.mark.parametrize(("day", "prices"), [("2025-09-30", [60]), ("2025-10-01", [15] * 4)])
def test_of_two_resolutions_the_one_that_the_auction_then_had_counts(day, prices):
    both = (period(f"{day}T10:00Z", f"{day}T11:00Z", minutes, {1: minutes}) for minutes in (15, 60))
    assert per_mwh(read(document(series(*both)))) == prices


def test_the_marginal_activation_is_the_highest_up_and_the_lowest_down():
    parts = [
        series(
            period(*TWO_HOURS, 120, {1: price}, "activation_Price.amount"),
            more=f"<flowDirection.direction>{code}</flowDirection.direction>",
        )
        for code in ("A01", "A02")
        for price in (30, 70)
    ]
    readings = read(zipped(*(document(part, kind="A84") for part in parts)))
    assert (per_mwh(readings, "up"), per_mwh(readings, "down")) == ([70], [30])


def test_fingrid_gives_kw_and_prefers_the_hour_to_its_quarters():
    def record(dataset, start, end, value):
        times = {"startTime": f"2025-03-15T{start}:00.000Z", "endTime": f"2025-03-15T{end}:00.000Z"}
        return {"datasetId": dataset, "value": value} | times

    data = [
        record(244, "10:15", "10:30", 9),
        record(244, "10:00", "11:00", 80),
        record(376, "10:15", "10:30", -2),
    ]
    rows = read(json.dumps({"data": data}).encode()).select("series", "value", "unit").rows()
    assert rows == [("activated_down", -2000, "kW"), ("up_price", 0.08, "EUR/kWh")]


@pytest.mark.parametrize(
    "raw", [NO_DATA, b'{"data": [], "pagination": {"perPage": 10}}', b"MARGINALPDBC;\n*"]
)
def test_no_data_is_an_empty_frame(raw):
    assert read(raw).is_empty()


@pytest.mark.parametrize(
    "raw", [b"", b"time,load\n", b'{"a": 1}', zipped("<Types/>"), b"PK\x03\x04", b"\x1f\x8b!"]
)
def test_other_files_are_left_to_other_readers(raw):
    assert read(raw) is None


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b'<!DOCTYPE a [<!ENTITY e "A44">]>' + document(kind="A44").replace(b"A44", b"&e;"), "DOCTYPE"),
        (document("<a>" * 40 + "</a>" * 40), "nested over 32"),
        (b'{"datasetId": ' + b"[" * 40 + b"]" * 40 + b"}", "nested over 32"),
        (b'{"datasetId": ' + b"[" * 5000, "nested over 32"),
        (
            document(series(period("2000-01-01T00:00Z", "2100-01-01T00:00Z", 1, {1: 1}))),
            "over 2000000 values",
        ),
        (document(series(period(*TWO_HOURS, 60, {3: 1}))), "outside its period"),
        (document(series(period(*TWO_HOURS, 60, {1: "NaN"}))), "nan as a value"),
        (document(series(more="<currency_Unit.name>PLN</currency_Unit.name>")), "in PLN"),
        (document()[:-9], "cut short"),
        (NO_DATA.replace(b"No matching data found", b"Too many days"), "Too many days"),
        (b"MARGINALPDBC;\n2024;05;15;1;3;3;\n", "cut short"),
        (b"MARGINALPDBC;\n2024;05;15;1;3;3;\n*", "do not fill 2024-05-15"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_reply_that_cannot_be_trusted_is_refused_with_the_cause(raw, cause):
    with pytest.raises(InputError, match=f"^reply: .*{cause}"):
        read(raw)


@pytest.mark.parametrize("pack", [gzip.compress, lambda raw: zipped(raw[:600_000], raw[:600_000])])
def test_unpacking_stops_at_the_limit(monkeypatch, pack):
    monkeypatch.setattr(documents, "MAX_UNPACKED_BYTES", 10**6)
    with pytest.raises(InputError, match="unpacks to over 1 MB"):
        read(pack(document() + b" " * 10**6))


@pytest.mark.parametrize(
    ("path", "hours", "rows"),
    [
        ("vegai/day_ahead_prices_fi.xml", 48, 192),
        ("electricitymaps/ES_day_ahead_price.xml", 96, 48 + 192),
        ("electricitymaps/FR_prices.xml", 48, 48),
        ("openems/entsoe-response.xml", 48, 192),
        ("hass-entso-e/BE_15M_exact4.xml", 1, 4),
        ("hass-entso-e/BE_60M.xml", 24, 24),
        ("hass-entso-e/BE_60M_15M_mix.xml", 72, 192 + 24),
        ("hass-entso-e/DE_60M_15M_overlap.xml", 48, 48),
        ("rabinage/day-ahead-prices-resp.xml", 48, 48),
        ("recorded/A44_AT.xml", 24, 24),
        ("recorded/A44_NL.xml", 24, 24),
    ],
)
def test_recorded_day_ahead_prices_fill_their_days_with_the_first_auctions_prices(path, hours, rows):
    readings = recorded(f"entsoe/{path}")
    assert (readings.height, readings["end"].max() - readings["start"].min()) == (rows, hours * HOUR)
    assert readings["start"][1:].equals(readings["end"][:-1])
    parts = shared(f"data/entsoe/{path}").read_text().split("<TimeSeries>")
    first = "".join(part for part in parts if "Component.position>2<" not in part)
    assert set(per_mwh(readings)) == set(map(float, re.findall(r"<price.amount>(.*?)<", first)))


@pytest.mark.parametrize(
    "path", ["recorded/ack_no_data_A81", "recorded/ack_no_data_A84", "hexagon/acknowledgement.invalidrequest"]
)
def test_recorded_acknowledgements_are_no_data(path):
    assert recorded(f"entsoe/{path}.xml").is_empty()


@pytest.mark.parametrize(
    ("path", "cause"), [("rabinage/unauth-resp", "token"), ("hass-entso-e/BE_15M_avg", "outside its period")]
)
def test_the_recorded_refusal_and_the_edited_reply_are_errors(path, cause):
    with pytest.raises(InputError, match=cause):
        recorded(f"entsoe/{path}.xml")


def test_recorded_imbalance_and_capacity_prices():
    imbalance = recorded("entsoe/recorded/A85_AT.zip")
    for name in ("surplus", "deficit"):
        assert (len(per_mwh(imbalance, name)), min(per_mwh(imbalance, name))) == (384, -4646.92)
    symmetric = recorded("entsoe/nordic-balancing/entsoe-no1.xml")
    assert per_mwh(symmetric, "up") == per_mwh(symmetric, "down") == [17.2, 17.2, 18.9]
    bids = recorded("entsoe/recorded/A15_procured_capacity.zip")
    text = zipfile.ZipFile(shared("data/entsoe/recorded/A15_procured_capacity.zip"))
    parts = text.read(text.namelist()[0]).decode().split("<TimeSeries>")
    up = [float(re.search(r"amount>(.*?)<", part)[1]) for part in parts if "direction>A01<" in part]
    assert per_mwh(bids, "up") == [max(up)] * 16


@pytest.mark.slow
def test_recorded_four_second_prices_become_quarter_hours():
    readings = recorded("entsoe/recorded/A84_aFRR_PT4S.xml.gz")
    assert set(readings["end"] - readings["start"]) == {HOUR / 4}
    text = gzip.decompress(shared("data/entsoe/recorded/A84_aFRR_PT4S.xml.gz").read_bytes()).decode()
    points = re.findall(
        r"<position>(\d+)</position>\s*(?:<activation_Price.amount>(.*?)<)?", text.split("<Period>")[1]
    )
    changes, price, priced = {int(position): price for position, price in points}, "", []
    for position in range(1, 226):
        price = changes.get(position, price)
        priced += [float(price)] if price else []
    assert per_mwh(readings, "up")[0] == pytest.approx(sum(priced) / len(priced))


@pytest.mark.parametrize("file", ["marginalpdbc_20250930.1", "marginalpdbc_20251001.1"])
def test_omie_and_entsoe_agree_on_spain(file):
    omie = recorded(f"omie/{file}").filter(series="es").select("start", "end", "value")
    entsoe = recorded("entsoe/electricitymaps/ES_day_ahead_price.xml").select("start", "end", "value")
    assert omie.equals(entsoe.filter(pl.col("start").is_between(omie["start"][0], omie["start"][-1])))


def test_omies_report_agrees_with_its_price_file_on_both_countries():
    report = recorded("omie/INT_PBC_EV_H_1_01_10_2025_01_10_2025.TXT")
    assert report.equals(recorded("omie/marginalpdbc_20251001.1"))
    assert per_mwh(report, "es") != per_mwh(report, "pt")


def test_every_omie_file_fills_its_spanish_day():
    counts = set()
    for file in shared("data/omie").glob("marginalpdbc_*"):
        spain = read(file.read_bytes()).filter(series="es")
        first, last = (
            at.astimezone(ZoneInfo("Europe/Madrid")) for at in (spain["start"][0], spain["end"][-1])
        )
        assert (f"{first:%Y%m%d %H:%M}", f"{last:%H:%M}") == (f"{file.stem[-8:]} 00:00", "00:00")
        counts.add(spain.height)
    assert counts == {23, 24, 25, 92, 96, 100}


def test_recorded_fingrid_capacity_prices():
    up, down = (recorded(f"fingrid/api/fingrid-{dataset}-2026-10-08.json") for dataset in (329, 330))
    assert (per_mwh(up)[:2], up["start"][0]) == ([4, 3], datetime(2026, 10, 7, 22, tzinfo=UTC))
    assert per_mwh(down, "capacity_price_down") == [1.5] * 24


def test_recorded_weather_is_moved_to_utc_and_to_the_hour_that_it_describes():
    weather = recorded("open-meteo/weatherforecast_openmeteo_1.json")
    # Stamped 08:00 CET, the first light of a day whose sun rose just after 07:00.
    dawn = weather.filter(pl.col("value") > 0, series="global_irradiance").row(0, named=True)
    assert (dawn["start"], dawn["value"]) == (datetime(2026, 3, 2, 6, tzinfo=UTC), 21.8)
    assert weather.filter(series="temperature")["value"][0] == pytest.approx((3.2 + 2.3) / 2)
