import csv
from collections import Counter
from datetime import UTC, date, datetime, timedelta

import pytest

from flexops.cli.init import init
from flexops.core.errors import InputError
from flexops.examples import EXAMPLES, FIXED_DAYS, write_example
from flexops.site.file import load_site


def rows(text):
    return list(csv.DictReader(text.splitlines()))


@pytest.mark.parametrize("example", [name for name in EXAMPLES if name not in FIXED_DAYS])
@pytest.mark.slow
def test_an_example_has_every_series_it_names_for_a_year_either_way(example, tmp_path):
    write_example(example, tmp_path)
    site = load_site(tmp_path)
    tables = [rows((tmp_path / source.path).read_text()) for source in site.sources]
    year = timedelta(days=364)

    assert {name for series in tables for name in series[0]} == {"time", *site.series()}
    for series in tables:
        assert datetime.fromisoformat(series[0]["time"]) < datetime.now(UTC) - year
        assert datetime.fromisoformat(series[-1]["time"]) > datetime.now(UTC) + year


def test_a_days_values_do_not_depend_on_the_range():
    alone = rows(EXAMPLES["four-homes"](date(2025, 6, 3), date(2025, 6, 3))["series.csv"])
    assert rows(EXAMPLES["four-homes"](date(2025, 6, 1), date(2025, 6, 5))["series.csv"])[48:72] == alone


@pytest.mark.parametrize(("day", "hours"), [(date(2025, 3, 30), 23), (date(2025, 10, 26), 25)])
def test_clock_change_days_have_each_hour_once(day, hours):
    assert len({row["time"] for row in rows(EXAMPLES["four-homes"](day, day)["series.csv"])}) == hours
    assert len({row["time"] for row in rows(EXAMPLES["four-homes"](day, day)["balancing.csv"])}) == 4 * hours


def test_the_december_sun_over_porto_shines_from_eight_to_five():
    december = rows(EXAMPLES["four-homes"](date(2025, 12, 21), date(2025, 12, 21))["series.csv"])
    assert [hour for hour, row in enumerate(december) if float(row["farm_pv"])] == list(range(8, 17))


def test_four_homes_has_price_spikes_both_ways_on_every_day_of_a_year():
    tables = EXAMPLES["four-homes"](date(2025, 1, 1), date(2025, 12, 31))
    spikes = Counter(
        (row["time"][:10], row["direction"])
        for row in rows(tables["balancing.csv"])
        if float(row["up_price"]) - float(row["down_price"]) > 0.3
    )
    assert len(spikes) == 2 * 365
    assert set(spikes.values()) == {6}


def test_four_homes_direction_changes_within_hours_and_sets_its_imbalance_price():
    quarters = rows(EXAMPLES["four-homes"](date(2025, 6, 1), date(2025, 6, 7))["balancing.csv"])
    needs = {(row["time"][:13], row["direction"]) for row in quarters}
    assert len(needs) > 1.3 * 7 * 24
    for row in quarters:
        assert row["imbalance_price"] == row["up_price" if row["direction"] == "1" else "down_price"]


def test_init_names_the_site_after_its_folder_and_prints_commands_to_paste(tmp_path, capsys):
    folder = tmp_path / 'São "João": #1'
    init(folder)
    assert load_site(folder).name == 'São "João": #1'
    assert f"flexops up '{folder}'" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["site.yaml", "series.csv", "balancing.csv"])
@pytest.mark.slow
def test_init_never_overwrites(name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="already there"):
        init(tmp_path)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {name: "mine"}


def test_a_misspelt_example_gets_a_suggestion(tmp_path):
    with pytest.raises(InputError, match="Did you mean four-homes"):
        init(tmp_path, "for-homes")
