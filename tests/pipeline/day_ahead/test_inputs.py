import socket
from datetime import date

import pytest

from flexops.core.errors import FlexopsError, InputError
from flexops.pipeline.day_ahead.drafts import validated_problem
from flexops.pipeline.day_ahead.inputs import ingest, validate
from flexops.pipeline.wording import describe
from tests.runs import reopened, runs
from tests.sites import SHARED

pytestmark = pytest.mark.slow

CASES = SHARED / "cases"
DAY = date(2024, 5, 15)
SITE = """\
name: s
timezone: Europe/Lisbon
step_minutes: 30
sources: [{path: s.csv}]
tariff: {buy: price}
members:
- id: m1
  contracted_kw: 6.9
  load_kw: load
"""
CSV = "Time,LOAD,price,remark\n" + "".join(
    f"2024-05-15 {hour:02}:00,{hour / 10},0.2,ok\n" for hour in range(24)
)


@pytest.fixture
def make(tmp_path):
    def make(csv=CSV, site=SITE):
        (tmp_path / "site.yaml").write_text(site)
        (tmp_path / "s.csv").write_text(csv)
        return runs(tmp_path, tmp_path / "out").day_ahead(DAY)

    return make


def test_sound_inputs_reach_the_planner_quietly_and_offline(make, capfd, monkeypatch):
    connections = []
    monkeypatch.setattr(socket.socket, "connect", lambda *call: connections.append(call))
    monkeypatch.setattr(socket, "getaddrinfo", lambda *call, **_: connections.append(call))
    run = make()
    assert describe(ingest(run)) == "Read 2 series for the 48 periods of 2024-05-15."
    assert validate(run).warnings == []
    assert list(validated_problem(run).inputs.series["load"]) == [period // 2 / 10 for period in range(48)]
    assert (connections, *capfd.readouterr()) == ([], "", "")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (
            "2024-05-15 13:00,2000,0.2,\n",
            r"s.csv line 15: m1/load_kw .* at 2024-05-15 13:00\+01:00 .* 2000 kW",
        ),
        ("", r"s.csv: m1/load_kw .* at 2024-05-15 13:00\+01:00 .* a row is missing"),
        ("2024-05-15 13:00,err,0.2,\n", "s.csv line 15: m1/load_kw .* 'err' is not a number"),
        (
            "2024-05-15 13:00,1,0.2,\n2024-05-15 13:00,2,0.2,\n",
            "line 16: .* line 15 gives 1.0, and this gives 2",
        ),
    ],
)
def test_an_error_names_its_place_is_stored_and_stops_the_planner(make, row, message):
    run = make(CSV.replace("2024-05-15 13:00,1.3,0.2,ok\n", row), SITE + "repair: {gap_minutes: 45}\n")
    ingest(run)
    with pytest.raises(InputError, match=message):
        validate(run)
    stored = run.store.read("validation", "s", DAY).filter(member="m1")
    assert stored.select("outcome", "periods").rows() == [("error", 2)]
    with pytest.raises(InputError, match="failed validation"):
        validated_problem(run)


def test_a_repeat_that_agrees_is_only_a_warning(make):
    run = make(CSV + "2024-05-15 13:00,1.3,0.2,\n")
    ingest(run)
    assert ["line 26" in line and "counts once" in line for line in validate(run).warnings] == [True, True]
    assert validated_problem(run).inputs.series["load"][26] == 1.3


def test_typed_slips_give_their_lines_and_the_list_is_capped(make):
    members = "".join(f"- {{id: n{i}, contracted_kw: 5, tariff: {{buy: 16}}}}\n" for i in range(12))
    run = make(site=SITE.replace("load_kw: load", "load_kw: 1").replace("price", "0.2") + members)
    ingest(run)
    with pytest.raises(InputError) as error:
        validate(run)
    lines = str(error.value).splitlines()
    assert lines[1].startswith("site.yaml line 11: n1/tariff.buy") and "cents by 100" in lines[1]
    assert lines[10:] == ["… and 2 more in the validation table."]


def test_a_fault_that_many_members_share_takes_one_line(make):
    members = "".join(f"- {{id: n{i}, contracted_kw: 5, load_kw: load}}\n" for i in range(200))
    run = make(CSV.replace("2024-05-15", "2024-05-16"), SITE + members)
    ingest(run)
    with pytest.raises(InputError, match=r"^[^\n]*all day.*from 2024-05-16 00:00.* 201 more fields.$"):
        validate(run)


def test_an_unknown_series_gets_a_suggestion_and_clears_the_old_inputs(make):
    ingest(make())
    run = make(site=SITE.replace("load_kw: load", "load_kw: laod"))
    with pytest.raises(InputError, match=r"site.yaml line 9: m1/load_kw names .* laod.* Did you mean LOAD\?"):
        ingest(run)
    assert not run.store.has("inputs", "s", DAY)


def test_validation_vouches_only_for_what_it_saw(make):
    run = make()
    ingest(run)
    with pytest.raises(FlexopsError, match="no validate step"):
        validated_problem(run)
    validate(run)
    for edit in (
        ("buy: price", "buy: {series: price, scale: 1000}"),
        ("step_minutes: 30", "step_minutes: 60"),
    ):
        make(site=SITE.replace(*edit))
        with pytest.raises(FlexopsError, match="has changed"):
            validated_problem(reopened(run))
    make(CSV.replace(",1.3,", ",2000,"))
    ingest(run := reopened(run))
    with pytest.raises(FlexopsError, match="no validate step"):
        validated_problem(run)


@pytest.mark.skipif(not CASES.is_dir(), reason="the shared cases are not beside the checkout")
@pytest.mark.parametrize(
    ("case", "day", "periods"),
    [
        ("four-homes", "2024-05-15", 24),
        ("four-homes-cross-sector", "2024-05-15", 24),
        ("faia-250", "2024-05-15", 96),
        ("negative-prices", "2019-06-08", 24),
        ("sell-above-buy", "2019-05-15", 24),
        ("short-day", "2019-03-31", 92),
        ("long-day", "2019-10-27", 100),
        ("finland-2018", "2018-10-28", 100),
    ],
)
def test_the_known_cases_pass_without_a_warning(tmp_path, case, day, periods):
    run = runs(CASES / case, tmp_path).day_ahead(date.fromisoformat(day))
    ingest(run)
    assert validate(run).warnings == []
    assert {len(values) for values in validated_problem(run).inputs.series.values()} == {periods}
