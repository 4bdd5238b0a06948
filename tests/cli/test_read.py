import pytest


@pytest.fixture
def read(flexops, tmp_path):
    def read(text, *options):
        (tmp_path / "s.csv").write_text(text)
        return flexops("read", tmp_path / "s.csv", *options)

    return read


def test_the_output_keeps_a_formula_as_text_and_reads_back_as_itself(read):
    rows = "2024-05-15 12:15,2,ok\n2024-05-15 12:00,1,ok\n2024-05-15 12:00,1,ok\n"
    shown = read(f"time,=A1,state\n{rows}", "--timezone", "Europe/Lisbon", "--unit", "kWh")
    assert shown.out.splitlines() == [
        "start,end,series,value,unit",
        "2024-05-15T12:00:00+01:00,2024-05-15T12:15:00+01:00,'=A1,4.0,kW",
        "2024-05-15T12:15:00+01:00,2024-05-15T12:30:00+01:00,'=A1,8.0,kW",
    ]
    assert "state: 'ok' is not a number" in shown.err
    assert read(shown.out, "--timezone", "Europe/Lisbon").out == shown.out


@pytest.mark.parametrize(("options", "hour"), [((), 14), (("--source-timezone", "Europe/Lisbon"), 13)])
def test_the_times_are_those_that_a_site_in_the_zone_gets(read, options, hour):
    text = "All times in UTC\ntime,a\n2024-05-15 12:00,1\n2024-05-15 13:00,2"
    shown = read(text, "--timezone", "Europe/Berlin", *options)
    assert shown.out.splitlines()[1].startswith(f"2024-05-15T{hour}:00:00+02:00")


@pytest.mark.parametrize(
    ("rows", "options", "mend"),
    [
        ("2024-05-15 12:00;1\n2024-05-15 13:00;2", (), "--timezone"),
        ("2024-05-15 12:00Z;1.234\n2024-05-15 13:00Z;2", (), "decimal to point or comma"),
        ("2024-05-15 12:00Z;1\n2024-05-15 13:00Z;2\n2024-05-15 13:00Z;3", (), "duplicates to first or last"),
        ("", ("--source-timezone", "Mars"), "--source-timezone is Mars"),
        ("", ("--timezone", "Mars"), "--timezone is Mars"),
        ("", ("--unit", "furlongs"), "--unit is furlongs"),
    ],
)
def test_what_is_ambiguous_exits_with_2_and_names_the_setting(read, rows, options, mend):
    refused = read(f"time;a\n{rows}", *options)
    assert (refused.status, refused.out) == (2, "")
    assert mend in refused.err
