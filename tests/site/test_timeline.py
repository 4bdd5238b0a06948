import pytest
import yaml

from flexops.core.errors import InputError
from flexops.site.file import load_site
from flexops.site.inputs import Inputs
from flexops.site.timeline import at_present, pool_at, shares_at
from tests.sites import DAY, at, battery, fields, home, pv, window

FIXED = {"price": 0.1, "key": "fixed"}
A, B = home(id="a"), home(id="b")


def loaded(tmp_path, site, members=None):
    (tmp_path / "site.yaml").write_text(yaml.safe_dump(site | ({"members": "m.csv"} if members else {})))
    (tmp_path / "m.csv").write_text(members or "")
    return load_site(tmp_path)


@pytest.mark.parametrize(
    ("site", "error"),
    [
        (
            fields(home(**{"from": "2024-05-15 12:10"})),
            "home: from is 2024-05-15 12:10:00, inside a quarter-hour",
        ),
        (
            fields(A, tariff={"from": "2024-05-15", "buy": 0.2}),
            "a: tariff has no buy price before its first from",
        ),
        (fields(A, tariff=[{"until": "2024-05-15", "buy": 0.2}]), "has no buy price from 2024-05-15 00:00"),
        (
            fields(A, pool=[FIXED | {"until": "2024-05-15"}, {"from": "2024-05-15"}]),
            "price is missing from 2024",
        ),
        (fields(A, B, pool=FIXED | {"shares": {"a": 0.6, "b": 0.6}}), "pool.shares add up to 1.2"),
        (fields(A, B, pool=FIXED | {"shares": {"a": 60, "b": 40}}), r"Did you mean 0.6\?"),
        (fields(A, B, pool=FIXED | {"shares": {"ab": 1}}), "pool.shares.ab is no member"),
        (fields(A, B, pool={"price": 0.1, "shares": {"a": 1}}), "pool.key must be fixed"),
        (fields(A, home(id="b", owners={"a": 0.5})), "b: owners add up to 0.5"),
        (fields(A, home(id="b", owners={"b": 1})), "b: owners.b has owners itself"),
    ],
)
def test_a_slip_is_named(tmp_path, site, error):
    with pytest.raises(InputError, match=rf"site.yaml line \d+: .*{error}"):
        loaded(tmp_path, site)


def test_a_share_may_pass_from_one_who_leaves_to_one_who_joins(tmp_path):
    members = home(id="a", until="2024-05-15"), home(id="b", **{"from": "2024-05-15"})
    site = loaded(tmp_path, fields(*members, pool=FIXED | {"shares": {"a": 1, "b": 1}}))
    assert [shares_at(site, pool_at(site, at(hour)), at(hour)) for hour in (-1, 0)] == [{"a": 1}, {"b": 1}]


def test_a_spreadsheet_dates_members_assets_tariffs_and_shares(tmp_path):
    members = """id;contracted_kw;from;until;tariff.from;tariff.buy;share;share.from;ev.capacity_kwh;ev.from
a;10;1.5.2024;;;0,3;25 %;;40;15.05.2024 18:00
a;;;;15.05.2024 12:00;0,4;;;;
a;;;;;;50 %;2024-05-15 06:00;;
b;10;;2024-05-15 09:00;;;0,5;;;
"""
    site = loaded(tmp_path, fields(pool=FIXED), members)
    assert [list(at_present(site, at(hour)).assets) for hour in (17, 18)] == [[], [("a", "ev")]]
    assert Inputs(site.horizon(DAY), {}).values(site.tariff_of(site.members[0]).buy)[11:13].tolist() == [
        0.3,
        0.4,
    ]
    shares = [shares_at(site, pool_at(site, at(hour)), at(hour)) for hour in (5, 6, 9)]
    assert shares == [{"a": 0.25, "b": 0.5}, {"a": 0.5, "b": 0.5}, {"a": 0.5}]


@pytest.mark.parametrize(
    "noon", ["15-05-2024 12:00", "15.05.24 12.00", "5/15/2024 12:00 PM", "15 May 2024 12:00"]
)
def test_a_spreadsheets_changes_may_come_newest_first_and_as_it_writes_days(tmp_path, noon):
    members = f"id;contracted_kw;tariff.from;tariff.buy\na;10;{noon};0,4\na;;01.05.2024 8:00;0,3\n"
    site = loaded(tmp_path, fields(), members)
    buy = Inputs(site.horizon(DAY), {}).values(site.tariff_of(site.members[0]).buy)
    assert buy[11:13].tolist() == [0.3, 0.4]


def test_prices_that_end_may_stand_in_any_order_and_above_the_usual_one(tmp_path):
    rows = "a,,2024-05-15 06:00,0.1\na,,2024-05-15 12:00,0.2\na,10,,0.3\n"
    site = loaded(tmp_path, fields(), f"id,contracted_kw,tariff.until,tariff.buy\n{rows}")
    buy = Inputs(site.horizon(DAY), {}).values(site.tariff_of(site.members[0]).buy)
    assert buy[[5, 6, 12]].tolist() == [0.1, 0.2, 0.3]


def test_a_day_that_reads_two_ways_is_refused(tmp_path):
    with pytest.raises(
        InputError, match=r"m.csv row 2, column C .*'05/06/2024' may have the day or the month"
    ):
        loaded(tmp_path, fields(), "id,contracted_kw,until\na,10,05/06/2024\n")


def test_a_meter_that_only_generates_gets_no_share_by_default(tmp_path):
    site = loaded(tmp_path, fields(A, B, home(pv(3), id="roof"), pool=FIXED))
    assert shares_at(site, pool_at(site, at(0)), at(0)) == {"a": 0.5, "b": 0.5}


def test_a_change_that_a_later_entry_hides_is_refused(tmp_path):
    tariff = [{"buy": 0.3}, {"from": "2024-06-15", "buy": 0.2}, {"from": "2024-06-01", "buy": 0.25}]
    with pytest.raises(InputError, match=r"tariff\[2\].buy never holds"):
        loaded(tmp_path, fields(A, tariff=tariff))


def test_a_seller_cannot_lose_a_member_inside_a_period_that_it_offers(tmp_path):
    site = fields(
        A,
        home(id="b", until="2024-05-15 18:30"),
        flexibility={"max_price": 1, "windows": [window(18, 19, "up")]},
    )
    with pytest.raises(InputError, match="until is 2024-05-15 18:30, inside a period of 60 minutes"):
        loaded(tmp_path, site)
    assert loaded(tmp_path, site | {"step_minutes": 30}).sells


def test_with_a_row_for_each_asset_a_date_must_say_whose_it_is(tmp_path):
    rows = "id,contracted_kw,type,capacity_kwh,power_kw,{}\na,10,battery,5,2,\na,,ev,40,,2024-05-15\n"
    with pytest.raises(InputError, match=r"m.csv row 3, column F .* use a column asset.from"):
        loaded(tmp_path, fields(), rows.format("from"))
    site = loaded(tmp_path, fields(), rows.format("asset.from"))
    assert list(at_present(site, at(-1)).assets) == [("a", "battery")]


def test_an_inverter_loses_an_asset_that_is_not_there(tmp_path):
    assets = battery(), battery(id="later", **{"from": "2030-01-01"})
    site = loaded(
        tmp_path, fields(home(*assets, inverters=[{"power_kw": 5, "assets": ["battery", "later"]}]))
    )
    assert at_present(site, at(0)).members[0].inverters[0].assets == ("battery",)
