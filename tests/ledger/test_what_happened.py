"""No later run, failure or edit changes what a sent offer, an hour that was run or a bill rests on."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta

import polars as pl
import pytest
import time_machine

from flexops.core.errors import FlexopsError, InputError
from flexops.deploy.launcher import sandbox_for
from flexops.ledger.upgrade import upgrade
from flexops.market.json_api import JsonClient
from flexops.market.transport import Rejected
from flexops.pipeline.day_ahead import reserve
from flexops.pipeline.day_ahead.plan_day import plan_day
from flexops.pipeline.hourly import steps
from flexops.pipeline.housekeeping import pack_past_days
from flexops.pipeline.replay import backtest as module
from flexops.pipeline.replay.late_data import runs_to_settle, settle_late_days
from flexops.pipeline.settlement.bills import settle
from flexops.pipeline.settlement.closing import close_day
from flexops.store.parquet import Store
from tests.ledger.days import HOURS, assert_stands_as_held, bills, edit, files, live, published, seller, write
from tests.report.pages import charts
from tests.runs import operate_live, plan_live, reopened, runs, sandbox_of, settled
from tests.sites import DAY, PAST, at, battery, fields, home, recorded

pytestmark = pytest.mark.slow
ONE_DAY = timedelta(days=1)
SOLD_EUR = 6 * 5 * 0.05 + 5 * (0.5 - 0.05) + 5 * 0.15
"""Three hours of 5 kW each way, one of them activated at its premium over the sell price, and the curve."""


@pytest.fixture
def folder(tmp_path):
    return write(tmp_path / "site", seller())


@pytest.fixture
def sandbox(folder):
    with sandbox_of(folder) as running:
        yield running


@pytest.fixture
def sent(folder, sandbox):
    """The tables, once the buyer holds the day's offers."""
    plan_live(live(folder))
    assert set(published(folder, "baseline")["net_kw"]) == {6}
    return files(folder.parent / "out")


def plain(tmp_path, *members, buy=0.3):
    return recorded(tmp_path / "site", fields(*members, tariff={"buy": buy}, control={"horizon_hours": 2}))


def test_a_plan_after_the_gate_is_refused_at_its_start_and_writes_nothing(folder, sandbox, sent):
    write(folder, seller(), load_kw=9)
    everything = files(folder.parent / "out", but=["_locks"])
    with time_machine.travel(at(11.5 - 24)), pytest.raises(InputError, match="closed at 2024-05-14 11:00"):
        plan_day(live(folder).day_ahead(DAY))
    assert files(folder.parent / "out", but=["_locks"]) == everything


@pytest.mark.parametrize("fault", ["invalid", "crashes", "rejected", "gate closes"])
def test_a_rerun_that_fails_or_is_rejected_leaves_the_plan_of_the_offer(
    folder, sandbox, sent, fault, monkeypatch
):
    def fail(*_):
        raise Rejected("no")

    write(folder, seller(), load_kw=900 if fault == "invalid" else 9)
    with time_machine.travel(at(10 - 24)) as clock:
        if fault == "rejected":
            monkeypatch.setattr(JsonClient, "send", fail)
        elif fault == "crashes":
            monkeypatch.setattr(reserve, "plan_firm", fail)
        elif fault == "gate closes":
            real = reserve.offer_reserve
            monkeypatch.setattr(reserve, "offer_reserve", lambda *a: (real(*a), clock.shift(7200))[0])
        try:
            last = plan_day(live(folder).day_ahead(DAY))[-1].status
        except FlexopsError as error:
            last = type(error)
    expected = {"invalid": InputError, "crashes": Rejected, "rejected": "rejected"}
    assert last == expected.get(fault, "not sent: gate closed")
    assert files(folder.parent / "out") == sent
    assert published(folder, "runs")["stands"].to_list() == [True, False]
    assert_stands_as_held(folder, sandbox)


def test_a_rerun_that_is_accepted_stands_in_place_of_the_first(folder, sandbox, sent):
    plan_live(live(write(folder, seller(), load_kw=9)))
    assert set(published(folder, "baseline")["net_kw"]) == {9}
    assert published(folder, "runs")["stands"].to_list() == [False, True]
    assert_stands_as_held(folder, sandbox)


def test_planning_a_day_whose_hours_have_begun_changes_no_bill(tmp_path):
    """The prices come late. The reference must still plan on what the hourly runs knew."""

    def day(name, replans):
        neighbours = home(battery(), id="a", load_kw=1), home(id="idle", load_kw=1)
        site = seller(buy="price") | {"members": list(neighbours)}
        prices = [0.1 + 0.05 * (hour % 3) for hour in range(PAST)]
        (tmp_path / name).mkdir()
        folder = recorded(tmp_path / name / "site", site | {"repair": {"max_age_days": 7}}, price=prices)
        with sandbox_of(folder):
            operate_live(live(folder), range(0, 6))
            if replans:
                with time_machine.travel(at(5.5)):
                    assert plan_day(live(folder).day_ahead(DAY))[-1].status == "not sent: gate closed"
                assert len(published(folder, "baseline")) == 24
            operate_live(live(folder), [6, 7, *range(8, 24, 2)])
            recorded(folder, site, {"known": "ahead"}, price=[*prices, *[0.3, 0.05] * 24])
            settled(live(folder))
        return bills(folder)

    # 1 kW at 0.30 and 0.05 in turn, and nothing sold.
    assert day("replanned", True) == (left := day("left", False))
    assert left["idle"] == 4.2


def test_a_live_plan_for_a_backfilled_day_is_refused_and_the_day_stays_a_replay(folder, sandbox):
    settled(runs(folder, folder.parent / "out"))
    income, everything = (
        published(folder, "results")["income_eur"].item(),
        files(folder.parent / "out", ["_locks"]),
    )
    with pytest.raises(InputError, match="is over"):
        plan_day(live(folder).day_ahead(DAY))
    assert files(folder.parent / "out", ["_locks"]) == everything
    settled(runs_to_settle(live(folder), DAY))
    assert income > 0
    assert published(folder, "results")["income_eur", "basis"].row(0) == (income, "replay")


def test_a_price_that_is_edited_at_23_counts_for_one_hour(tmp_path):
    folder = plain(tmp_path, home(load_kw=1))
    operate_live(live(folder), [0, 22, 23], lambda hour: hour == 23 and edit(folder, tariff={"buy": 0.6}))
    edit(folder, tariff={"buy": 9})
    settled(live(folder))
    assert bills(folder) == {"home": 7.5}


def test_an_edit_within_a_quarter_hour_counts_from_the_next(tmp_path):
    folder = plain(tmp_path, home(load_kw=4))
    operate_live(live(folder), [0, 23, 23.35], lambda hour: hour > 23 and edit(folder, tariff={"buy": 0.6}))
    settled(live(folder))
    assert bills(folder) == {"home": pytest.approx(4 * (23.5 * 0.3 + 0.5 * 0.6))}


def test_a_member_that_is_replaced_at_23_pays_until_then_and_the_new_one_from_then(tmp_path):
    folder, second = plain(tmp_path, home(battery(), id="first", load_kw=2)), home(id="second", load_kw=2)
    operate_live(live(folder), [0, 22, 23], lambda hour: hour == 23 and edit(folder, members=[second]))
    assert set(published(folder, "readings")["member"]) == {"first"}
    settled(live(folder))
    assert bills(folder) == {"first": 13.80, "second": 0.60}


def test_settling_on_the_current_site_is_a_correction_that_says_so_and_lasts(tmp_path):
    folder = plain(tmp_path, home(load_kw=1))
    operate_live(live(folder), [0])
    settled(live(folder))
    edit(folder, tariff={"buy": 0.5})
    close_day(run := live(folder).settlement(DAY, current_site=True))
    assert bills(folder) == {"home": 7.2}
    settle(run)
    edit(folder, tariff={"buy": 9})
    settled(live(folder))
    assert bills(folder) == {"home": 12}
    assert published(folder, "bill_changes")["previous_bill_eur", "reason"].rows() == [
        (7.2, "it is settled on another site file")
    ]


def test_a_cleared_run_of_a_past_time_replaces_no_plan(tmp_path):
    folder = plain(tmp_path, home(battery(), load_kw=1))
    operate_live(live(folder), [10, 10.5])
    before = files(folder.parent / "out")
    with time_machine.travel(at(10.8)):
        for hour in (10, 10.5):
            run = live(folder).hourly(at(hour))
            assert {type(steps.observe(run)), type(steps.reschedule(reopened(run)))} == {steps.LeftAlone}
    assert files(folder.parent / "out") == before


def test_a_backfill_of_the_day_before_changes_no_live_bill(tmp_path):
    prices = {"bands": [{"start": "00:00", "end": "01:00", "value": 0.9}], "otherwise": 0.1}
    folder = plain(tmp_path, home(battery(), load_kw=1), buy=prices)
    operate_live(live(folder), [5])
    settled(live(folder))
    before = bills(folder)
    settled(runs(folder, folder.parent / "out"), DAY - ONE_DAY)
    assert settle_late_days(live(folder), DAY + ONE_DAY).days == []
    settled(live(folder))
    assert bills(folder) == before


def test_an_earlier_days_report_has_that_days_prices_and_assets(folder, sent, flexops):
    edit(folder, tariff={"buy": 0.77}, members=[home(load_kw="load")])
    assert flexops("report", folder, "--day", DAY, "--out", folder.parent / "out").status == 0
    page = Store(folder.parent / "out").read_page("day", "test", DAY)
    assert set(charts(page)["Tariffs, with any VAT"]["traces"]["Buy"]["y"]) == {0.2}
    assert ">Battery<" in page


@pytest.mark.parametrize(
    ("text", "cause"),
    [("name: [", "the site file is broken"), (None, "home/battery has been removed or changed")],
)
def test_an_offer_is_still_shown_after_an_edit_with_a_warning(folder, sent, flexops, text, cause):
    (folder / "site.yaml").write_text(text) if text else edit(folder, members=[home(load_kw="load")])
    with time_machine.travel(at(-5)):
        done = flexops("report", folder, "--day", DAY, "--out", folder.parent / "out")
    page = Store(folder.parent / "out").read_page("day", "test", DAY)
    assert done.status == 0
    assert all(words in page for words in ("accepted by sandbox", "may not be deliverable", cause))


def test_another_time_zone_between_two_live_days_is_refused_unless_its_days_are_the_same(tmp_path):
    folder = plain(tmp_path, home(load_kw=1))
    operate_live(live(folder), [0, 20])
    edit(folder, timezone="Europe/Berlin")
    with pytest.raises(InputError, match="timezone is Europe/Berlin, but test is being run in UTC"):
        operate_live(live(folder), [24])
    settled(live(folder))
    assert bills(folder) == {"home": 7.2}
    edit(folder, timezone="Africa/Abidjan")
    operate_live(live(folder), [24])


@pytest.mark.parametrize("table", ["flags", "solves", "dispatch", "states", "outlook"])
def test_a_damaged_table_stops_no_hourly_run_and_is_published_again(tmp_path, table):
    folder = plain(tmp_path, home(battery(), load_kw=1))
    operate_live(live(folder), [0, 3])
    (file,) = (folder.parent / "out" / table).glob(f"*/day={DAY}/*")
    file.write_bytes(b"PAR1 and no more")
    operate_live(live(folder), [6])
    assert len(pl.read_parquet(file)) > 0
    assert published(folder, "runs")["stands"].to_list() == [True] * 3


class TestBacktest:
    @pytest.fixture
    def backtest(self, tmp_path, flexops):
        folder = recorded(tmp_path / "site", fields(home(load_kw="load")), load=[1.0] * HOURS)
        days = "--from", DAY, "--to", DAY, "--strategies", "firm", "--jobs", 1
        return lambda: flexops("backtest", folder, *days, "--out", tmp_path / "out")

    def test_a_second_one_into_the_same_folder_is_refused(self, tmp_path, backtest, monkeypatch):
        second, real = [], module._require_records

        def meanwhile(run):
            monkeypatch.setattr(module, "_require_records", real)
            second.append(ThreadPoolExecutor().submit(backtest).result())

        monkeypatch.setattr(module, "_require_records", meanwhile)
        assert (backtest().status, second[0].status) == (0, 1)
        assert "Another run is busy with the backtest of test" in second[0].err
        assert len(published(tmp_path / "site", "readings")) == 96

    def test_bills_that_were_damaged_and_removed_as_told_are_rebuilt(self, tmp_path, backtest, flexops):
        backtest()
        (file,) = (tmp_path / "out/bills").rglob("*.parquet")
        file.write_bytes(b"")
        assert "Remove it" in flexops("sql", "--out", tmp_path / "out", "FROM bills").err
        file.unlink()
        assert backtest().status == 0
        assert bills(tmp_path / "site") == {"home": 4.8}


def at_30_cents(tmp_path, member, **series):
    site = fields(member, tariff={"buy": 0.3}, control={"horizon_hours": 2})
    return recorded(tmp_path / "site", site, **series)


def test_clearing_an_old_settlement_brings_no_old_bill_back(tmp_path):
    folder = at_30_cents(tmp_path, home(load_kw=1, meter="meter"), meter=[5.0] * HOURS)
    operate_live(live(folder), [0])
    first = settled(live(folder))
    at_30_cents(tmp_path, home(load_kw=1, meter="meter"), meter=[1.0] * HOURS)
    settled(live(folder))
    with pytest.raises(InputError, match="A later run has settled"):
        settle(reopened(first))
    assert bills(folder) == {"home": 7.2}

    edit(folder, tariff={"buy": 0.4})
    correction = settled(live(folder), current_site=True)
    edit(folder, tariff={"buy": 0.9})
    with pytest.raises(InputError, match="has changed since this run closed"):
        settle(reopened(correction))
    assert bills(folder) == {"home": 9.6}


def test_a_correction_that_never_settled_corrects_nothing(tmp_path):
    operate_live(live(folder := at_30_cents(tmp_path, home(load_kw=1))), [0])
    edit(folder, tariff={"buy": 0.6})
    operate_live(live(folder), [23])
    close_day(live(folder).settlement(DAY, current_site=True))
    settled(live(folder))
    assert bills(folder) == {"home": 7.5}


def test_a_member_who_leaves_with_its_file_is_billed_from_that_file(tmp_path):
    folder = at_30_cents(tmp_path, home(load_kw=1))
    for member, hour in (("a", 0), ("b", 23)):
        rows = {"time": [at(h - PAST).isoformat() for h in range(HOURS)], member: 2.0}
        pl.DataFrame(rows).write_csv(folder / f"{member}.csv")
        edit(folder, members=[home(id=member, load_kw=member)], sources=[{"path": f"{member}.csv"}])
        operate_live(live(folder), [hour])
    settled(live(folder))
    assert bills(folder) == {"a": 13.8, "b": 0.6}


def trade_with(folder, sandbox, monkeypatch, variable="TOKEN", host="127.0.0.1"):
    monkeypatch.setenv(variable, sandbox.environment["FLEXOPS_SANDBOX_TOKEN"])
    url = sandbox.environment["FLEXOPS_SANDBOX_URL"].replace("127.0.0.1", host)
    edit(folder, market={"url": url, "token_env": variable})


def income(folder):
    with time_machine.travel(at(30)):
        settled(live(folder))
    return published(folder, "results")["income_eur", "basis"].row(0)


@pytest.mark.parametrize("change", ["address", "buyer", "sandbox", "lost outbox"])
def test_what_was_sold_stays_sold_whatever_becomes_of_the_line_to_the_buyer(tmp_path, monkeypatch, change):
    folder = write(tmp_path / "site", seller())
    with sandbox_for(folder) as buyer, sandbox_of(folder) as other:
        trade_with(folder, buyer, monkeypatch)
        plan_live(live(folder))
        operate_live(live(folder), [10, 11, 12, 13, 17, 18, 19])
        sold = {name: published(folder, name) for name in ("awards", "activations", "energy_bids")}
        monkeypatch.delenv("TOKEN")
        trade_with(folder, buyer if change == "address" else other, monkeypatch, "NEW", "localhost")
        if change == "sandbox":
            edit(folder, market=None)
        if change == "lost outbox":
            shutil.rmtree(tmp_path / "out" / "outbox")
        operate_live(live(folder), [22])
        assert income(folder) == (pytest.approx(SOLD_EUR), "live")
    assert all(len(rows) and rows.equals(published(folder, name)) for name, rows in sold.items())
    assert "market_changed" in published(folder, "flags")["kind"]
    assert published(folder, "results")["provisional"].item() == (change != "address")


def test_what_the_sandbox_bought_is_no_income_once_a_real_buyer_has_a_book_of_the_day(tmp_path, monkeypatch):
    folder = write(tmp_path / "site", seller())
    with sandbox_for(folder) as buyer, sandbox_of(folder):
        plan_live(live(folder))
        operate_live(live(folder), [9])
        assert len(published(folder, "awards"))
        trade_with(folder, buyer, monkeypatch)
        monkeypatch.setenv("TOKEN", "mistyped")
        with suppress(FlexopsError):
            operate_live(live(folder), [10])
        assert live(folder).ledger.day(DAY).basis(live(folder).site) == "sandbox"
        trade_with(folder, buyer, monkeypatch)
        operate_live(live(folder), [11])
        edit(folder, market=None)
        assert "http" in str(published(folder, "receipts").drop_nulls("receipt_id")["destination"].to_list())
        assert income(folder)[1] == "live" and published(folder, "awards").is_empty()


def test_a_lost_file_of_the_ledger_is_named_and_stops_no_run_that_does_not_need_it(tmp_path):
    operate_live(live(folder := at_30_cents(tmp_path, home(battery(), load_kw=1))), [0, 1, 2])
    day = tmp_path / "out" / "ledger" / "site=test" / f"day={DAY}"
    (day / live(folder).ledger.day(DAY).reschedules[0].file).write_bytes(b"x")
    (tmp_path / "out" / "sites" / "test.parquet").write_bytes(b"x")
    upgrade(Store(tmp_path / "out"))
    operate_live(live(folder), [3])
    assert published(folder, "runs")["stands"].to_list() == [True] * 4
    with pytest.raises(FlexopsError, match=r"\.zip is damaged or lost.*move its folder away"):
        settled(live(folder))

    (day / "journal.json.gz").write_bytes(b"x")
    with pytest.raises(FlexopsError, match=r"journal\.json\.gz is damaged"):
        operate_live(live(folder), [24])
    day.rename(tmp_path / "away")
    operate_live(live(folder), [24])
    assert published(folder, "runs", DAY + ONE_DAY)["stands"].to_list() == [True]


def test_rows_that_are_lost_after_packing_are_not_taken_for_none(tmp_path):
    operate_live(live(folder := at_30_cents(tmp_path, home(load_kw=1))), [0])
    settled(live(folder))
    pack_past_days(tmp_path / "out", DAY + 5 * ONE_DAY)
    settled(live(folder))
    next(tmp_path.rglob(live(folder).ledger.day(DAY).settled.file)).unlink()
    with pytest.raises(FlexopsError, match="is damaged or lost"):
        live(folder).ledger.day(DAY).rows("bills")


@pytest.mark.parametrize(("hour", "bill_eur"), [(23, 7.5), (25, 7.2)])
def test_another_file_of_prices_counts_from_its_edit(tmp_path, hour, bill_eur):
    folder = at_30_cents(tmp_path, home(load_kw=1))
    for name, price, start in (("old.csv", 0.3, 0), ("new.csv", 0.6, hour)):
        rows = {"time": [at(h - PAST).isoformat() for h in range(HOURS)], "price": price}
        pl.DataFrame(rows).write_csv(folder / name)
        edit(folder, tariff={"buy": "price"}, sources=[{"path": name}])
        operate_live(live(folder), [start])
    settled(live(folder))
    assert bills(folder) == {"home": bill_eur}


def test_a_day_is_not_settled_in_another_time_zone_than_the_day_before_ran_in(tmp_path):
    operate_live(live(folder := at_30_cents(tmp_path, home(load_kw=1))), [0, 23])
    edit(folder, timezone="Europe/Helsinki")
    settled(live(folder))
    assert bills(folder) == {"home": 7.2}
    with pytest.raises(InputError, match="is being run in UTC"):
        live(folder).settlement(DAY + ONE_DAY)
    edit(folder, timezone="UTC")
    settled(live(folder), DAY + ONE_DAY)
    edit(folder, timezone="Europe/Helsinki")
    with pytest.raises(InputError, match="is being run in UTC"):
        operate_live(live(folder), [48])


def test_a_curve_is_settled_alike_though_the_file_has_since_dropped_its_window(tmp_path):
    found = []
    for name, change in (("kept", {}), ("dropped", {"flexibility": {}})):
        site = seller(reserve=None)
        (tmp_path / name).mkdir()
        folder = write(
            tmp_path / name / "site", site | {"members": [*site["members"], home(id="b", load_kw=1)]}
        )
        with sandbox_of(folder):
            plan_live(live(folder))
            edit(folder, **change)
            operate_live(live(folder), [0, 17, 18, 19])
            assert income(folder)[0] == pytest.approx(5 * 0.15)
        found.append(bills(folder))
    assert found[0] == found[1]


@pytest.mark.parametrize(("is_planned", "hours"), [(True, []), (False, range(0, 24, 2)), (False, [0])])
def test_the_prices_that_a_day_ran_on_stand_though_their_file_is_gone(tmp_path, is_planned, hours):
    folder = at_30_cents(tmp_path, home(load_kw=1))
    for name, price in (("old.csv", 0.3), ("new.csv", 0.6)):
        rows = {"time": [at(h - PAST).isoformat() for h in range(HOURS)], "price": price}
        pl.DataFrame(rows).write_csv(folder / name)
    edit(folder, tariff={"buy": "price"}, sources=[{"path": "old.csv"}])
    if is_planned:
        with sandbox_of(folder):
            plan_live(live(folder))
    operate_live(live(folder), hours)
    (folder / "old.csv").unlink()
    edit(folder, sources=[{"path": "new.csv"}])
    for _ in range(2):
        settled(live(folder))
        # A lone run knew two hours. For the rest, prices that contradict those are only an estimate.
        assert bills(folder) == {"home": 13.8 if hours == [0] else 7.2}
        assert live(folder).ledger.day(DAY).settled.is_provisional == (hours == [0])


def test_renaming_files_neither_averages_their_prices_nor_hides_a_correction_in_another(tmp_path):
    folder = at_30_cents(tmp_path, home(load_kw="load"))
    times = [at(q / 4 - PAST).isoformat() for q in range(4 * HOURS)]
    on_the_hour = {"time": times, "price": [0.5, 0.1, 0.1, 0.1] * HOURS, "load": [4, 0, 0, 0] * HOURS}
    pl.DataFrame(on_the_hour).write_csv(folder / "old.csv")
    pl.DataFrame({"time": times, "fee": 0.01}).write_csv(folder / "fee.csv")
    tariff = {"buy": {"sum": {"energy": "price", "grid": "fee"}}}
    edit(folder, step_minutes=60, tariff=tariff, sources=[{"path": "old.csv"}, {"path": "fee.csv"}])
    with sandbox_of(folder):
        plan_live(live(folder))
    operate_live(live(folder), [0])
    (folder / "old.csv").rename(folder / "new.csv")
    pl.DataFrame({"time": times, "fee": 0.02}).write_csv(folder / "fee.csv")
    edit(folder, sources=[{"path": "new.csv"}, {"path": "fee.csv"}])
    settled(live(folder))
    assert bills(folder) == {"home": 12.48}


def test_a_renamed_file_takes_its_old_place_but_a_broken_one_gives_way_to_none(tmp_path):
    folder = at_30_cents(tmp_path, home(load_kw=1))
    times = [at(h - PAST).isoformat() for h in range(HOURS)]
    for name, column, value in (("m", "meter", 2), ("old", "price", 0.3), ("new", "price", 0.6)):
        pl.DataFrame({"time": times, column: value}).write_csv(folder / f"{name}.csv")
    metered = {"members": [home(load_kw=1, meter="meter")], "tariff": {"buy": "price"}}
    edit(folder, **metered, sources=[{"path": "m.csv"}, {"path": "old.csv"}])
    operate_live(live(folder), [0])
    (folder / "m.csv").rename(folder / "n.csv")
    edit(folder, sources=[{"path": "n.csv"}, {"path": "new.csv"}])
    settled(live(folder))
    assert bills(folder) == {"home": 14.4}
    (folder / "old.csv").write_text((folder / "old.csv").read_text() + "2024-13-45T00:00,0.3\n")
    with pytest.raises(InputError, match=r"old\.csv"):
        settled(live(folder))
