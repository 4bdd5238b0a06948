from datetime import UTC, date, datetime, time

import pytest

from flexops.core.errors import InputError
from flexops.site.file import load_site, parse_site

SITE = """\
name: Café
timezone: Europe/Lisbon
step_minutes: 60
tariff: {buy: 0.16, sell: 0.06}
members:
  - id: 007
    contracted_kw: 6.9
    load_kw: load
    assets:
      - id: battery
        type: battery
        capacity_kwh: 6.4
        power_kw: 2
        soc_min: 0.15
  - {id: no, contracted_kw: 3.45}
flexibility:
  windows:
    - {id: noon, start: 11:00, end: 14:00, direction: down}
"""


def test_yaml_does_not_guess_at_times_and_names():
    site = parse_site(SITE)
    assert site.flexibility.windows[0].start == time(11)
    assert [member.id for member in site.members] == ["007", "no"]


def test_the_gate_is_on_the_local_clock_of_the_day_before():
    assert parse_site(SITE).gate(date(2024, 3, 31)) == datetime(2024, 3, 30, 11, tzinfo=UTC)
    assert parse_site(SITE).gate(date(2024, 4, 1)) == datetime(2024, 3, 31, 10, tzinfo=UTC)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "0.15",
            "15",
            "line 14: 007/battery: soc_min is 15, but it is a share from 0 to 1. Did you mean 0.15?",
        ),
        ("0.15", "15%", "line 14: 007/battery: soc_min is 15%, but it must be a number. Did you mean 0.15?"),
        ("soc_min", "socmin", "line 14: 007/battery: socmin is not a field here. Did you mean soc_min?"),
        (
            "type: battery",
            "type: batery",
            "line 11: 007/battery: type is batery, which is not known. Did you mean battery?",
        ),
        ("        power_kw: 2\n", "", "line 10: 007/battery: power_kw is missing"),
        (
            "soc_min: 0.15",
            "soc_max: 0.4\n        soc_end: 0.5",
            "line 15: 007/battery: soc_end is 0.5, above soc_max",
        ),
        (
            "Europe/Lisbon",
            "Lisbon",
            "line 2: timezone is Lisbon, which is no time zone. Did you mean Europe/Lisbon?",
        ),
        ("60", "20", "line 3: step_minutes is 20, but it must be 15, 30 or 60."),
        ("0.16", "0,16", "line 4: tariff.16 is not a field. If it ends a number, write a point"),
        (
            "6.9",
            "6,9",
            "line 7: 007: contracted_kw is 6,9, but it must be a number. Write it with a decimal point",
        ),
        ("buy: 0.16, ", "", "line 6: 007: tariff has no buy price"),
        ("id: no", "id: '007'", "line 15: 007: id is 007, which is already taken"),
        ("11:00", "11:30", "line 18: noon: start is 11:30, inside a period of 60 minutes"),
        ("14:00", "10:00", "line 18: noon: end is 10:00, not after the start"),
        ("down", "dwon", "line 18: noon: direction is dwon, which is not known. Did you mean down?"),
        ("step_minutes: 60", "name: other", "line 3: name is already set on line 1"),
        ("    load_kw", "\tload_kw", "indented with a tab"),
        (
            "step_minutes: 60",
            "market: {url: 'https://me:secret@bsp.example'}",
            "line 3: market.url may hold no password",
        ),
        ("step_minutes: 60", "pool: &a [*a]", "line 3: aliases loop"),
        ("step_minutes: 60", "pool: " + "[" * 30 + "]" * 30, "line 3: sections are nested more than 20 deep"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named_with_its_line_and_mend(old, new, message):
    with pytest.raises(InputError, match=r"^site\.yaml line") as refused:
        parse_site(SITE.replace(old, new, 1))
    assert message in str(refused.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_like_a_clean_one(tmp_path, encoding):
    (tmp_path / "site.yaml").write_bytes(SITE.replace("\n", "\r\n").encode(encoding))
    assert dict(load_site(tmp_path)) == dict(parse_site(SITE))


@pytest.mark.parametrize("raw", [SITE.encode("utf-16-le"), SITE.encode() + "# Café\n".encode("cp1252")])
def test_a_file_whose_encoding_could_only_be_guessed_is_refused(tmp_path, raw):
    (tmp_path / "site.yaml").write_bytes(raw)
    with pytest.raises(InputError, match="Save it as UTF-8"):
        load_site(tmp_path)


@pytest.mark.parametrize(
    ("name", "encoding"), [("Къща 7", "cp1251"), ("Σπίτι", "cp1253"), ("Łódź", "cp1250")]
)
def test_a_name_in_another_code_page_is_refused_but_a_comment_is_not(tmp_path, name, encoding):
    (tmp_path / "site.yaml").write_bytes(SITE.replace("Café", name).encode(encoding))
    with pytest.raises(InputError, match=r"line 1: .*encoding.*Save it as UTF-8"):
        load_site(tmp_path)
    (tmp_path / "site.yaml").write_bytes(SITE.replace("Café", f"a # {name}").encode(encoding))
    assert load_site(tmp_path).name == "a"


@pytest.mark.parametrize(("name", "encoding"), [("Къща", "utf-8"), ("Jää à São Brás", "cp1252")])
def test_a_name_with_many_accents_is_kept(tmp_path, name, encoding):
    (tmp_path / "site.yaml").write_bytes(SITE.replace("Café", name).encode(encoding))
    assert load_site(tmp_path).name == name


def test_members_can_share_fields_through_an_anchor():
    text = SITE.replace(
        "- {id: no, contracted_kw: 3.45}", "- &flat {id: a, contracted_kw: 3}\n  - {<<: *flat, id: b}"
    )
    assert [(member.id, member.contracted_kw) for member in parse_site(text).members[1:]] == [
        ("a", 3),
        ("b", 3),
    ]


def test_a_members_tariff_overrides_the_sites_field_by_field():
    site = parse_site(SITE.replace("3.45}", "3.45, tariff: {sell: 0}}"))
    tariff = site.tariff_of(site.members[1])
    assert (tariff.buy, tariff.sell) == (0.16, 0)
