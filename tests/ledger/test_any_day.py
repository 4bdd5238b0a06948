"""Live days with triggers, reruns, rejections, kills and edits at random. The buyer is the judge."""

import random
from collections import Counter
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from unittest.mock import patch

import polars as pl
import pytest
import time_machine

from flexops.core.errors import FlexopsError
from flexops.core.flag import Flag
from flexops.market.json_api import JsonClient
from flexops.market.transport import Rejected
from flexops.pipeline.day_ahead.plan_day import plan_day
from flexops.pipeline.hourly import steps
from flexops.pipeline.housekeeping import pack_past_days
from flexops.pipeline.replay.late_data import settle_late_days
from flexops.pipeline.settlement.bills import settle
from flexops.pipeline.settlement.closing import close_day
from flexops.pipeline.trade import fetch_orders
from flexops.store.volume import Folder
from tests.ledger.days import assert_stands_as_held, live, published, seller, write
from tests.runs import HOURLY_STEPS, sandbox_of
from tests.sites import DAY, at, home

pytestmark = pytest.mark.slow
NEXT_DAY = DAY + timedelta(days=1)
SETTLED = ("readings", "trades", "delivery", "capacity", "bills")


class Killed(BaseException):
    pass


class Play:
    def __init__(self, folder, sandbox, seed):
        self.folder, self.sandbox, self.rng, self.counts = folder, sandbox, random.Random(seed), Counter()
        self.terms, self.load_kw, self.guests = {}, 6, []
        self.prices = {at(-48): 0.2}
        """By when they were written."""

    def edit(self):
        match self.rng.choice(["price", "battery", "forecast", "member"]):
            case "price":
                self.terms["buy"] = round(self.rng.uniform(0.21, 0.4), 3)
                self.prices[datetime.now(UTC)] = self.terms["buy"]
            case "battery":
                self.terms["power_kw"] = self.rng.choice([3, 4, 5])
            case "forecast":
                self.load_kw = self.rng.choice([6, 7, 8])
            case "member":
                self.guests = [] if self.guests else [home(id="guest", load_kw=1)]
        site = seller(**self.terms)
        write(self.folder, site | {"members": site["members"] + self.guests}, self.load_kw)
        self.counts["edits"] += 1

    @contextmanager
    def fault(self):
        """A dead process writes nothing more, not even as it unwinds."""
        kind, left = self.rng.choice(["none", "none", "kill", "kill on receipt", "rejection"]), [1000]
        write_file, remove_file, send = Folder.write, Folder.remove, JsonClient.send
        left[0] = self.rng.randrange(40) if kind == "kill" else left[0]

        def mortal(real):
            def change(*arguments):
                left[0] -= 1
                if left[0] < 0:
                    raise Killed
                return real(*arguments)

            return change

        def answer(*arguments):
            if kind == "rejection" and self.rng.random() < 0.6:
                self.counts["rejections"] += 1
                raise Rejected("no")
            receipt = send(*arguments)
            if kind == "kill on receipt" and self.rng.random() < 0.6:
                left[0] = 0
                raise Killed
            return receipt

        changes = patch.multiple(Folder, write=mortal(write_file), remove=mortal(remove_file))
        with changes, patch.object(JsonClient, "send", answer):
            try:
                yield
            except Killed:
                self.counts["kills"] += 1
            except FlexopsError as error:
                self.counts["refusals"] += 1
                assert "gate" in str(error) or "is over" in str(error), error

    def trigger(self, job):
        if self.rng.random() < 0.4:
            self.edit()
        runs = live(self.folder)
        with self.fault():
            if job == "day_ahead":
                plan_day(runs.day_ahead(DAY))
            elif job == "real_time":
                run = runs.hourly(datetime.now(UTC))
                for step in HOURLY_STEPS:
                    step(run)
            else:
                settle_late_days(runs, NEXT_DAY)
                close_day(run := runs.settlement(DAY))
                settle(run)

    def listen(self):
        """A run that dies as the buyer answers leaves its receipt to be found by the next that listens."""
        steps.listen(run := live(self.folder).hourly(datetime.now(UTC)))
        fetch_orders(run, DAY)
        # Whoever writes next publishes what a killed run could not.
        run.raise_flags("test", [Flag("test", str(datetime.now(UTC)))])

    def operated(self, before):
        """What the site was told, in the quarter-hours that are over."""
        return (
            published(self.folder, "dispatch")
            .drop_nulls("planned_at")
            .filter(pl.col("start") < before)
            .drop("^actual_.*$")
        )


def plays(tmp_path, seed):
    folder = write(tmp_path / "site", seller())
    with sandbox_of(folder) as sandbox, time_machine.travel(at(9 - 24)) as clock:
        play = Play(folder, sandbox, seed)
        rng = play.rng
        for minutes in sorted(rng.sample(range(110), 3)):
            clock.move_to(at(9 - 24 + minutes / 60))
            play.trigger("day_ahead")
        past, until = None, None
        for hour in sorted([-12, *range(9, 15), 18, *(rng.uniform(9, 20) for _ in range(4))]):
            clock.move_to(at(hour) + timedelta(seconds=2))
            play.trigger("day_ahead" if hour < 0 or rng.random() < 0.15 else "real_time")
            play.listen()
            assert_stands_as_held(folder, sandbox)
            assert past is None or play.operated(until).equals(past)
            past = play.operated(until := at(int(hour * 4) / 4))
        offers, last, entries = published(folder, "offers"), None, 0
        for hour in range(30, 150, 17):
            clock.move_to(at(hour))
            play.edit()
            play.trigger(rng.choice(["settlement", "settlement", "settlement", "day_ahead"]))
            pack_past_days(tmp_path / "out", at(hour).date())
            play.listen()
            runs, now = published(folder, "runs"), [published(folder, table) for table in SETTLED]
            settlements = runs.filter(last_step="settle").sort("written_at")
            if last and len(last[-1]) and not all(a.equals(b) for a, b in zip(last, now, strict=True)):
                play.counts["changed settlements"] += 1
                assert settlements[entries:]["reason"].drop_nulls().len() > 0
            last, entries = now, len(settlements)
            assert published(folder, "offers").equals(offers) and play.operated(until).equals(past)
            assert_stands_as_held(folder, sandbox)
        assert_billed_at_the_prices_of_the_time(published(folder, "trades"), play.prices)
        return play.counts + Counter(settled=entries, books=len(sandbox.buyer.held()))


def assert_billed_at_the_prices_of_the_time(trades, prices):
    """An edit may count late, if runs fail, but never for a quarter-hour that had begun minutes before."""
    for start, buy_kw, eur in trades.filter(pl.col("buy_kw") > 0.1)["start", "buy_kw", "retail_eur"].rows():
        known = {price for since, price in prices.items() if since < start + timedelta(minutes=5)}
        assert round(4 * eur / buy_kw, 3) in known


@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 10), marks=pytest.mark.lengthy)])
def test_what_stands_is_what_the_buyer_holds_and_no_settled_hour_changes_unexplained(tmp_path, seeds):
    counts = Counter()
    for seed in seeds:
        (tmp_path / str(seed)).mkdir()
        print("seed", seed)
        counts += plays(tmp_path / str(seed), seed)
    print(counts)
    happened = {"edits", "kills", "rejections", "refusals", "settled", "changed settlements", "books"}
    assert happened <= counts.keys()
