from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from flexops.sources import formats
from flexops.sources.file import FileSource

SPAN = datetime(2024, 5, 1, tzinfo=UTC), datetime(2024, 7, 1, tzinfo=UTC)


def test_only_files_that_changed_are_parsed_again_and_a_damaged_cache_costs_nothing(tmp_path, monkeypatch):
    parsed, read_file = [], formats.read_file
    monkeypatch.setattr(formats, "read_file", lambda *given: parsed.append(given[1]) or read_file(*given))

    def write(day, kw):
        (tmp_path / f"{day}.csv").write_text(
            f"time,load\n2024-05-{day} 00:00,{kw}\n2024-05-{day} 01:00,{kw}\n"
        )

    def read(**settings):
        parsed.clear()
        source = FileSource(path="*.csv", **settings)
        return source.read(tmp_path, ZoneInfo("UTC"), SPAN, tmp_path / "cache")["value"].to_list()[
            ::2
        ], parsed

    for day in (11, 12, 13):
        write(day, day)
    assert read() == ([11, 12, 13], ["11.csv", "12.csv", "13.csv"])
    assert read() == ([11, 12, 13], [])
    write(11, 5)
    write(14, 14)
    (tmp_path / "12.csv").unlink()
    assert read() == ([5, 13, 14], ["11.csv", "14.csv"])
    next((tmp_path / "cache").iterdir()).write_text("half")
    assert read() == ([5, 13, 14], ["11.csv", "13.csv", "14.csv"])
    assert read(unit="MW")[0] == [5000, 13000, 14000]
