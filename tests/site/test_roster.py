import io
import subprocess
import sys

import pytest
import xlsxwriter

from flexops.core.errors import InputError
from flexops.site.file import load_site, locate, parse_site
from tests.workbooks import UNCALCULATED, error, workbook

HEAD = "name: a\ntimezone: UTC\ntariff: {buy: 0.2}\nmembers:\n"
ROSTER = """\
  file: m.csv
  defaults: {contracted_kw: 6.9, load_kw: "{id}_load"}
  assets:
    roof: {type: pv, power_kw: "{id}_pv"}
    battery: {power_kw: 5}
  ignore: [Address]
  others: [{id: hall, contracted_kw: 40}]
"""
WRITTEN_OUT = """\
- id: "007"
  contracted_kw: 10.35
  load_kw: 007_load
  assets:
  - {id: roof, type: pv, power_kw: 007_pv}
  - {id: battery, type: battery, capacity_kwh: 13.5, power_kw: 5, soc_min: 0.1}
- {id: café, contracted_kw: 6.9, load_kw: café_load, tariff: {buy: {series: spot, add: 0.04}}}
- {id: hall, contracted_kw: 40}
"""
SPOT = "{series: spot, add: 0.04}"
HEADER = ["id", "address", "contracted_kw", "tariff.buy", "roof", "battery.capacity_kwh", "battery.soc_min"]


@pytest.fixture
def load(tmp_path):
    def load(content, roster=ROSTER):
        (tmp_path / "site.yaml").write_text(HEAD + roster)
        (tmp_path / "m.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_site(tmp_path)

    return load


@pytest.mark.parametrize(
    "content",
    [
        f'{",".join(HEADER)}\n007,Mill Lane,10.35,,yes,13.5,0.1\ncafé,,,"{SPOT}",no,,\n',
        (
            "Ours\r\n\r\nMember;Contracted (kW);Tariff.Buy;Roof;Battery capacity kWh;battery_soc_min\r\n"
            f'="007";10,35;;x;13,5;10%\r\n;;;;;\r\ncafé;;{SPOT};;;\r\nTotal;10,35;;;13,5;\r\n'
        ).encode("cp1252"),
        "id,contracted_kw,tariff.buy,asset,capacity_kwh,soc_min\n"
        f'007,10.35,,roof,,\ncafé,,"{SPOT}",,,\n007,,,battery,13.5,0.1\n',
        workbook(members=[HEADER, ["007", "", 10.35, "", "yes", 13.5, 0.1], ["café", "", "", SPOT]]),
    ],
    ids=["a row a member", "saved in Europe", "a row an asset", "xlsx"],
)
def test_a_spreadsheet_gives_the_same_site_as_yaml(load, content):
    assert dict(load(content)) == dict(parse_site(HEAD + WRITTEN_OUT))


def test_names_and_addresses_are_text_whatever_they_look_like(load):
    sheet = 'id;Name;Address;contracted_kw\na;Nan;1.234;7,5\nb;[Vacant];"Vej 2\n8000 Århus";\nc;{x};-;\n'
    site = load(sheet, ROSTER.replace("[Address]", "[]"))
    assert [(one.name, one.address, one.contracted_kw) for one in site.members[:3]] == [
        ("Nan", "1.234", 7.5),
        ("[Vacant]", "Vej 2\n8000 Århus", 6.9),
        ("{x}", None, 6.9),
    ]
    with pytest.raises(InputError, match=r"line 2: .* is garbled"):
        load("id,name\na,Иванов\n".encode("cp1251"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "id,contracted_kw\na,1\n\nb,lots",
            r"m.csv row 4, column B \(contracted_kw\): b: contracted_kw is lots",
        ),
        ("id,battery.soc_min\na,0.1", "m.csv row 2: a/battery: capacity_kwh is missing"),
        ("id,contractd_kw\na,1", "row 2, column B .* Did you mean contracted_kw"),
        ("id;contracted_kw\na;1.234", "row 2, column B .* members.decimal"),
        ("id,roof\na,maybe", "row 2, column B .* neither yes nor no"),
        ("id\na\na", "row 3, column A .* already on row 2"),
        ("id,asset,contracted_kw\na,roof,1\na,battery,2", "row 3, column C .* row 2 has 1"),
        ("id;roof\n6,43007E+17;yes", "rounded this id"),
        ("id,tariff.buy\na,n/a", "row 2, column B .* may mean zero, unknown or the default"),
        ("id,tariff.sell\na,-", "row 2, column B .* may mean zero"),
        ("id,contracted_kw,\na,6,9", "row 2, column C: '9' is in a column with no heading"),
        ('id,address\na,"Mill Lane\nb,Church Lane', "row 2: a quote in this row takes in"),
        ("id,contracted_kw\na,5\nSum,5", "row 3, column A .* a member or a row of totals"),
        ("id,contracted_kw\na,5\nb,5\nTotal,12", "row 4, column A .* a member or a row of totals"),
        ("id,contracted_kw\na,5\nb,5\nSumme,10\nc,5", "row 4, column A .* a member or a row of totals"),
        (workbook(a=[["id", "load_kw"], ["a", "1,5"], ["b", 1.234]]), "row 3, column B .* members.decimal"),
        (b"id\n\xc8\xe2\xe0\xed", "line 2: .* garbled"),
        ("id,assets.x,roof\na,1,yes", "row 2: assets must be a list"),
        ("id,contracted_kw\nTotal,10\na,5\nb,5", "row 2, column A .* a member or a row of totals"),
        (
            "id,contracted_kw,load_kw\na,5,1\nb,3,1\nc,3,1\nYhteensä,11,3",
            "row 5, column A .* a row of totals",
        ),
        (
            "id,contracted_kw,load_kw,tariff.buy\na,5,1,0.2\nb,3,1,0.2\nc,3,1,0.2\nRazem,11,3,0.2",
            "a row of totals",
        ),
        ("id,contracted_kw\na,1\nb,1\nc,1\nd,3", "row 5, column A .* if it is a member, move it up a row"),
        ("id,battery\nid,capacity_kwh\na,5", "row 2: the header goes on in this row"),
        ("name\na", "no header with an id column"),
    ],
)
def test_an_error_names_the_spreadsheets_row_and_column(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.parametrize(
    "content",
    [
        *(
            f"id;load_kw;battery.capacity_kwh\na;{text};{text}"
            for text in ("#N/A", "#NV", "#¡REF!", "#DEEL/0!", "#ЗНАЧ!", "#NOM?", "#####", "Err:502")
        ),
        *(
            workbook(a=[["id", "load_kw", "battery.capacity_kwh"], ["a", cell, cell]])
            for cell in (*map(error, ("#DIV/0!", "#N/A", "#CALC!")), *UNCALCULATED)
        ),
    ],
    ids=lambda content: content[-7:] if isinstance(content, str) else "xlsx",
)
def test_each_cell_that_a_spreadsheet_could_not_work_out_is_named(load, content):
    with pytest.raises(InputError, match=r"row 2, column B .*: it holds .*\n.*row 2, column C .*: it holds"):
        load(content)


def saved(write):
    with xlsxwriter.Workbook(file := io.BytesIO(), {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row("A1", ["id", "load_kw"])
        sheet.write_column("A2", ["a", "b"])
        write(sheet)
    return file.getvalue()


def test_the_zero_that_a_program_saves_for_a_formula_is_no_value(load):
    with pytest.raises(InputError, match=r"row 2, column B .* a formula with no saved result"):
        load(saved(lambda sheet: sheet.write_formula("B2", "=1+1")))


def test_a_section_in_one_cell_keeps_the_columns_before_it(load):
    tariff = load("id,tariff.buy,tariff\na,0.3,{sell: 0.1}").members[0].tariff
    assert (tariff.buy, tariff.sell) == (0.3, 0.1)


def test_a_merged_cell_holds_for_each_of_its_members(load):
    members = load(saved(lambda sheet: sheet.merge_range("B2:B3", 2))).members
    assert [member.load_kw for member in members[:2]] == [2, 2]


def test_a_heading_that_is_merged_over_two_rows_is_no_member(load):
    with xlsxwriter.Workbook(file := io.BytesIO(), {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.merge_range("A1:A2", "id")
        sheet.write("B1", "load_kw")
        sheet.write_row("A3", ["a", 2])
    assert [member.id for member in load(file.getvalue()).members] == ["a", "hall"]


@pytest.mark.parametrize(
    "rows", ["a,1,\nc,2,\nb,1,", "a,1,\nb,1,\nc,2,\nTotal,4,", "a,1,1\nb,1,1\nc,2,1", "a,1,\nb,,\nc,1,"]
)
def test_a_member_as_large_as_the_others_together_can_be_listed(load, rows):
    members = load(f"id,contracted_kw,load_kw\n{rows}").members
    assert sorted(member.id for member in members) == ["a", "b", "c", "hall"]


def test_a_member_may_be_called_sum_and_a_dash_is_no_asset(load):
    members = load("id,contracted_kw,battery.capacity_kwh,\na,5,-,\nb,5,-,new\nSum,5,-,").members
    assert [(member.id, member.assets) for member in members] == [
        ("a", ()),
        ("b", ()),
        ("Sum", ()),
        ("hall", ()),
    ]


def test_an_error_in_a_template_names_its_line_in_the_site_file(load):
    with pytest.raises(InputError, match=r"site\.yaml line 6: a: contracted_kw is -1"):
        load("id\na", ROSTER.replace("6.9", "-1"))


def test_a_change_to_the_spreadsheet_alone_is_noticed(load):
    assert [load(f"id,contracted_kw\na,{kw}").members[0].contracted_kw for kw in (1, 2)] == [1, 2]


def test_a_field_is_located_where_it_was_written(load, tmp_path):
    load("id,load_kw\na,\nb,3")
    found = [locate(tmp_path / "site.yaml", ("members", i, "load_kw")) for i in range(3)]
    assert found == [("site.yaml", 6), ("m.csv", 3), ("site.yaml", 11)]


def test_a_csv_of_members_is_read_without_polars(load, tmp_path):
    load("id\na")
    code = "import sys, flexops.site.file as f; f.load_site(sys.argv[1]); "
    code += "sys.exit(bool({'polars', 'requests'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code, tmp_path], check=False).returncode == 0


def test_too_many_members_are_refused(load):
    with pytest.raises(InputError, match="row 10002: a site may have 10,000 members"):
        load("id\n" + "\n".join(map(str, range(10_001))), "  file: m.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(9)),
            "expand to",
        ),
        ("a: &a [*a]", "aliases loop"),
        ("a: " + "[" * 30, "nested more than 20"),
    ],
    ids=["aliases", "loop", "nesting"],
)
def test_yaml_that_would_exhaust_memory_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_site(text)
