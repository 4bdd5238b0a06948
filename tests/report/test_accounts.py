"""From the site file to a closed month, its corrections and its bookings."""

import html
import shutil
from datetime import UTC, date, datetime

import polars as pl
import pytest
import time_machine

from flexops.core.basis import Mode
from flexops.ledger.entry import Kind
from flexops.store.volume import Folder
from tests.ledger.days import band, edit, live
from tests.report.books import checked_balances, checked_total
from tests.report.pages import table
from tests.runs import operate_live, settled
from tests.sites import DAY, fields, home, pv, recorded

pytestmark = pytest.mark.slow

JUNE, JULY = date(2024, 6, 15), date(2024, 7, 15)
SHORT = {"control": {"horizon_hours": 3}}


class Books:
    """A live site. Its days are operated once, and may be settled again on an edited file."""

    def __init__(self, folder, flexops, *members, **top):
        self.site, self.out, self._flexops = folder / "site", folder / "out", flexops
        recorded(self.site, fields(*members, **SHORT | top))

    def settle(self, *days):
        for day in days:
            operate_live(live(self.site), [24 * (day - DAY).days])
            settled(live(self.site), day)

    def correct(self, day, **changes):
        edit(self.site, **changes)
        settled(live(self.site), day, current_site=True)

    def in_krone(self, day, per_eur):
        ledger = live(self.site).ledger
        entry = (record := ledger.day(day)).settled
        tables = {name: record.journals.rows(entry, name) for name in entry.tables}
        tables["results"] = tables["results"].with_columns(currency=pl.lit("DKK"), per_eur=per_eur)
        ledger.append(day, entry.run, Kind.SETTLE, tables, rests_on=entry.rests_on, version=entry.version)

    def bills(self, month, *flags, status=0):
        done = self._flexops("bills", self.site, "--month", f"2024-{month:02}", "--out", self.out, *flags)
        assert done.status == status, done.err
        return done

    def folder(self, month):
        return self.out / f"statements/site=test/month=2024-{month:02}" / Mode.LIVE

    def files(self, month):
        return {file.name: file.read_bytes() for file in self.folder(month).iterdir()}

    def page(self, month, member="home"):
        return (self.folder(month) / f"{member}.html").read_text()


@pytest.fixture
def books(tmp_path, flexops):
    return lambda *members, **top: Books(tmp_path, flexops, *members or [home(load_kw=1)], **top)


def lines(page, name):
    return [(row[0], row[-1]) for row in table(page, name)]


def neighbours(**more):
    """A roof sells 1 kW to a flat, which buys another from its retailer."""
    return home(pv(1), id="roof"), home(id="flat", load_kw=2, **more)


def test_a_statement_is_addressed_and_keeps_the_retailer_apart_from_the_community(books):
    billing = {"vat": 0.25, "issuer": "Sol a.m.b.a.\nDK 123", "payment": "In 14 days.", "number_prefix": "S"}
    person = {"name": "=1+1 <Ann>", "address": "Vej 1\n8000 Århus", "from": "2024-05-15 12:00"}
    own = books(*neighbours(**person), pool={"price": 0.1, "fee": 0.01}, billing=billing)
    own.settle(DAY)
    assert "2 statements over 1 day: 1.92 EUR to pay" in own.bills(5).out
    page = own.page(5, "flat")
    for text in (
        "=1+1 <Ann>\nVej 1\n8000 Århus",
        "from 15 May 2024 12:00",
        "No. S2024-05-0001",
        "DK 123",
        "14 days",
    ):
        assert text in html.unescape(page)
    assert "<Ann>" not in page and "from 15 May" not in own.page(5, "roof")
    assert lines(page, "retailer") == [
        ("Bought from your retailer", "2.40"),
        ("Pool fee", "0.12"),
        ("Total", "2.52"),
    ]
    assert lines(page, "community") == [
        ("Bought from the pool", "1.20"),
        ("Before VAT", "1.20"),
        ("VAT, 25%", "0.30"),
        ("Total", "1.50"),
    ]
    assert checked_balances(own.folder(5)) == {"member": 1.92, "retailer": -1.8, "grid": -0.12}
    sheet = pl.read_excel(own.folder(5) / "bookings.xlsx")
    assert sheet.row(0) == (
        *(date(2024, 5, 31), "S2024-05-0001", "flat", "=1+1 <Ann>", "retailer", "member"),
        *("Owed to the retailer", None, 2.52, 0, "EUR"),
    )
    assert ",'=1+1 <Ann>," in (own.folder(5) / "bookings.csv").read_text()


def test_each_price_has_its_own_line_and_its_own_rates_though_it_changes_at_noon(books):
    """12 kWh at 0.20, 12 at (0.10 + 0.0513) * 1.25, and then 0.1 at 0.30 + 0.05."""
    tariff = [
        {"buy": 0.2},
        {"from": "2024-05-15 12:00", "buy": {"sum": {"energy": 0.1, "grid": 0.0513}, "vat": 0.25}},
        {"from": "2024-05-16", "buy": {"sum": {"energy": 0.3, "grid": 0.05}}},
    ]
    own = books(tariff=tariff)
    own.settle(DAY)
    edit(own.site, members=[home(load_kw=band(0, 1, 0.1))])
    own.settle(date(2024, 5, 16))
    own.bills(5)
    assert table(own.page(5), "retailer") == [
        ["Bought from your retailer, 15 May to 15 May 12:00", "12.00", "0.200", "2.40"],
        ["Bought from your retailer, 15 May 12:00 to 15 May", "12.00", "0.189125", "2.27"],
        ["of which energy", "", "0.100", "1.20"],
        ["of which grid", "", "0.0513", "0.62"],
        ["of which VAT", "", "0.037825", "0.45"],
        ["Bought from your retailer, 16 May", "0.10", "0.350", "0.04"],
        ["of which energy", "", "0.300", "0.03"],
        ["of which grid", "", "0.050", "0.01"],
        ["Total", "", "", "4.71"],
    ]


def test_krone_come_from_unrounded_amounts_at_each_days_rate_and_never_mix_with_euros(books):
    """The hall's 1 kWh costs 1.00 DKK, which is 13.4 cents, and then 1.01."""
    hall = home(id="hall", load_kw=band(0, 1, 1), owners={"a": 0.7, "b": 0.3})
    own = books(hall, home(id="a"), home(id="b"), tariff={"buy": 1 / 7.46})
    own.settle(DAY, second := date(2024, 5, 16))
    own.in_krone(DAY, 7.46)
    assert "3 statements over 1 day: 0.13 EUR to pay" in own.bills(5).out
    own.in_krone(second, 7.5346)
    assert "3 statements over 2 days: 2.01 DKK to pay" in own.bills(5).out
    assert [str(checked_total(own.page(5, id))) for id in ("hall", "a", "b")] == ["0.00", "1.41", "0.60"]
    assert [row[3] for row in table(own.page(5, "hall"), "retailer")] == ["2.01", "2.01"]
    assert checked_balances(own.folder(5)) == {"member": 2.01, "retailer": -2.01}
    assert lines(own.page(5, "a"), "gain")[0] == ("What you would have paid with nothing sold", "1.41")
    assert len(own.files(5)) == 5 and "EUR" not in own.page(5, "a")


def test_a_closed_month_never_changes_and_each_correction_is_counted_once(books):
    roof, flat = neighbours(name="Ann", until="2024-06-01")
    own = books(roof, flat, pool={"price": 0.1}, billing={"vat": 0.25})
    own.settle(DAY, JUNE, JULY)
    assert "30 days without a bill" in own.bills(5, "--close").err
    issued = own.files(5)
    assert float(checked_total(own.page(5, "flat"))) == 4.8 + 2.4 * 1.25

    own.correct(DAY, pool={"price": 0.15}, tariff={"buy": 0.25, "sell": 0.05})
    edit(own.site, members=[roof], billing={"vat": 0.1})
    for folder in own.out.iterdir():
        if folder.name != "ledger":
            shutil.rmtree(folder)
    for flags in ((), ("--close",)):
        assert "was closed on" in own.bills(5, *flags).out
        assert own.files(5) == issued

    assert "2024-06 is not closed" in own.bills(7).err and "Correction" not in own.page(7, "roof")
    own.bills(6, "--close")
    left, correction = own.page(6, "flat"), "Correction of May 2024, statement 2024-05-0001"
    assert "Statement for Ann" in left and "to 31 May 2024" in left
    assert lines(left, "retailer")[0] == (correction, "1.20")
    assert lines(left, "community") == [
        (correction, "1.50"),
        ("of which bought from the pool", "1.20"),
        ("of which VAT", "0.30"),
        ("Total", "1.50"),
    ]
    # The pool's corrections cancel, and so does the retailer's with the 24 kWh that the roof sold it in June.
    assert checked_balances(own.folder(6)) == {}
    own.bills(7)
    assert "Correction" not in own.page(7, "roof") and len(own.files(7)) == 3

    own.correct(DAY, members=[roof, flat], pool={"price": 0.15}, tariff={"buy": 0.2, "sell": 0.05})
    own.bills(7, "--close")
    assert lines(own.page(7, "flat"), "retailer")[0] == (correction, "-1.20")
    assert checked_balances(own.folder(7)) == {"member": -2.4, "retailer": 2.4}
    assert "holds no settled day" in own.bills(8, status=2).err


def test_a_late_day_is_booked_once_in_whatever_order_months_close_and_a_lost_one_stays_billed(books):
    own = books()
    own.settle(DAY, JULY)
    own.bills(5, "--close")
    own.settle(date(2024, 5, 20))
    assert "9.60 EUR to pay" in own.bills(7, "--close").out
    shutil.rmtree(own.out / f"ledger/site=test/day={DAY}")
    own.correct(date(2024, 5, 20), tariff={"buy": 0.3})
    assert "2.40 EUR to pay" in own.bills(6, "--close").out
    own.bills(8, status=2)


def test_closing_is_refused_early_survives_a_kill_and_names_a_damaged_record(books, monkeypatch):
    own = books()
    own.settle(DAY)
    with time_machine.travel(datetime(2024, 5, 31, 23, tzinfo=UTC)):
        assert "2024-05 is not over" in own.bills(5, "--close", status=2).err
    assert "was closed" not in own.bills(5).out and "a draft" in own.page(5)

    write = Folder.write

    def killed(volume, key, data):
        if key.startswith("statements"):
            raise SystemExit(137)
        write(volume, key, data)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "write", killed)
        own.bills(5, "--close", status=137)
    own.correct(DAY, tariff={"buy": 0.3})
    assert "4.80 EUR to pay" in own.bills(5).out and "a draft" not in own.page(5)

    (own.out / "ledger/site=test/months/2024-05.zip").write_bytes(b"PK")
    for month in (5, 6):
        assert "2024-05.zip is damaged. Restore it" in own.bills(month, status=1).err


@pytest.mark.parametrize(
    ("sharing", "due"), [("no_loser", ("24.00", "-19.00")), ("equal", ("27.50", "-22.50"))]
)
def test_vat_leaves_nobody_worse_off_than_alone(books, sharing, due):
    """Alone, 100 kWh cost 24.00. The pool's cost 18.00, 4.50 of VAT and a fee of 5.00."""
    members = (
        home(pv(band(8, 18, 10), curtailable=False), id="roof"),
        home(id="flat", load_kw=band(8, 18, 10)),
    )
    pool, billing = {"price": 0.18, "fee": 0.05}, {"vat": 0.25, "sharing": sharing}
    own = books(*members, tariff={"buy": 0.24, "sell": 0.045}, pool=pool, billing=billing)
    own.settle(DAY)
    own.bills(5)
    assert tuple(str(checked_total(own.page(5, id))) for id in ("flat", "roof")) == due
    assert checked_balances(own.folder(5)) == {"member": 5, "grid": -5}


def test_a_date_that_is_entered_afterwards_is_not_shown_until_it_is_billed(books):
    own = books(home(load_kw=1), home(id="other"))
    own.settle(DAY)
    members = [home(load_kw=1, until="2024-05-15 06:00"), home(id="other")]
    edit(own.site, members=members)
    done = own.bills(5)
    assert "home is billed for time outside its from and until" in done.out + done.err
    assert "06:00" not in own.page(5)
    own.correct(DAY, members=members)
    done = own.bills(5)
    assert "outside" not in done.out + done.err and "to 15 May 2024 06:00" in own.page(5)


def test_a_mid_price_gets_a_line_for_each_tariff(books):
    tariff = [{"buy": 0.3, "sell": 0.1}, {"from": "2024-05-15 12:00", "buy": 0.5}]
    own = books(*neighbours(), tariff=tariff, pool={"price": "mid"})
    own.settle(DAY)
    own.bills(5)
    assert [amount for _, amount in lines(own.page(5, "flat"), "community")] == ["2.40", "3.60", "6.00"]


def test_owners_pay_vat_on_the_communitys_lines_and_none_again_on_the_retailers(books):
    """The hall buys 10 kWh at 0.20, and 10 from the pool at 0.10."""
    hall = home(id="hall", load_kw=band(12, 14, 10), owners={"a": 1})
    roof = home(pv(band(12, 13, 10), curtailable=False), id="roof")
    own = books(hall, roof, home(id="a"), tariff={"buy": 0.2}, pool={"price": 0.1}, billing={"vat": 0.25})
    own.settle(DAY)
    own.bills(5)
    assert [str(checked_total(own.page(5, id))) for id in ("hall", "a", "roof")] == ["0.00", "3.25", "-1.25"]
    assert lines(own.page(5, "a"), "community")[1:3] == [("Before VAT", "1.00"), ("VAT, 25%", "0.25")]
