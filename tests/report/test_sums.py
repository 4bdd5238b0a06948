"""Every sum adds up as it is shown, on amounts that round every way."""

import re
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from flexops.cli.show_backtest import show_backtest
from flexops.cli.show_day import show_day
from flexops.ledger.entry import Kind
from flexops.report.backtest import write_page
from flexops.report.benefit import Benefit
from flexops.report.day import day_page
from flexops.report.statement import write_statements
from flexops.report.stored import StoredDay
from flexops.site.file import load_site
from flexops.store.parquet import Store
from tests.report.books import checked_balances
from tests.report.pages import Day, answers, columns, figure, table
from tests.runs import runs
from tests.settlement.days import RESERVE, order, settled
from tests.sites import DAY, at, fields, home, write_site

IDS = ["a", "b", "c", "d", "hall"]


def settled_at_random(folder, seed):
    rng = np.random.default_rng(seed)
    members = [home(id=id) for id in IDS[:-1]] + [home(id="hall", owners={"a": 0.37, "b": 0.63})]
    site = fields(
        *members,
        tariff={"buy": {"sum": [0.1713, 0.0471], "vat": 0.21}, "sell": 0.0617, "monthly_fee": 3.33},
        pool={"price": 0.0411, "fee": 0.0133, "key": "proportional"},
        reserve=RESERVE | {"imbalance_price": 0.0713},
        billing={"fee_share": 0.13, "vat": 0.19},
    )
    reference = {id: rng.uniform(-2, 2, 24) + (id == "d") * -2 for id in IDS}
    real = {id: kw - rng.uniform(0, 0.1, 24) - (np.arange(24) // 3 == 3) * 2 for id, kw in reference.items()}
    orders = [order("reserve", "up", hour, hour + 1, rng.uniform(9, 11)) for hour in (9, 10, 11)]
    awards = [order("reserve", "up", 9, 12, rng.uniform(8, 9), price=0.0313)]
    tables = settled(real, reference, awards, orders, {"up": np.full(24, 12)}, sites=[site])
    run = runs(write_site(folder / "site", site), folder / "out").settlement(DAY)
    run.append(Kind.ORDERS, {"activations": pl.DataFrame([vars(one) for one in orders])})
    tables["results"] = tables["results"].with_columns(provisional=False, basis=pl.lit("replay"))
    run.append(Kind.SETTLE, tables, [run.append(Kind.CLOSE, {})])
    return run


def signed_sum(own, plus, minus, row=0):
    return sum(
        sign * own[name][row] for sign, names in ((1, plus), (-1, minus)) for name in names if name in own
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_days_page_its_terminal_and_its_statements_add_up(tmp_path, capsys, seed):
    run = settled_at_random(tmp_path, seed)
    page = day_page(StoredDay(run.store, run.site, DAY), at(48))
    result, members, activations, quarters = (
        columns(page, name) for name in ("result", "members", "activations", "quarter-hours")
    )
    for own in (*members.values(), *activations.values(), *quarters.values()):
        assert sum(own[:-1]) == own[-1]
    earned = signed_sum(result, ("Curves", "Reserve capacity", "Reserve energy"), ("Penalties", "Imbalance"))
    assert earned == result["Income"][0] == members["Flexibility credit"][-1]
    assert f"{earned} EUR" in answers(page).values()
    costs = ("Retail", "Pool fees", "Monthly fees", "Aggregator's part")
    assert signed_sum(result, costs, ("Income",)) == result["Billed"][0] == members["To pay"][-1]
    charges = ("Retail", "Pool and fee", "Monthly fee and peak", "Owners' shares", "Aggregator's part")
    credits = ("Pool credit", "Flexibility credit")
    assert {*charges, *credits, "Pool's gain"} <= members.keys()
    assert [signed_sum(members, charges, credits, row) for row in range(6)] == members["To pay"]
    assert (activations["Income"][-1], quarters["Imbalance"][-1]) == (
        *result["Reserve energy"],
        *result["Imbalance"],
    )
    assert np.array(members["Retail"][:-1], float) == pytest.approx(run.rows("bills")["retail_eur"], abs=0.02)

    show_day(run)
    said = capsys.readouterr().out
    bills = [
        list(map(figure, row.split())) for row in re.findall(r"^ +\w+((?: +\S+\.\d\d){8}) *$", said, re.M)
    ]
    assert [row[0] + row[1] + row[2] - row[3] - row[4] for row in bills] == members["To pay"]
    assert [sum(column) for column in zip(*bills[:-1], strict=True)] == bills[-1]
    income, *parts = map(figure, re.findall(r"-?\d+\.\d\d", re.search("Income  .*", said)[0]))
    assert income == earned == sum(parts[:3]) - sum(parts[3:])

    written = write_statements(Store(tmp_path / "out"), load_site(tmp_path / "site"), DAY.replace(day=1))
    balances = checked_balances(Path(written.folder, "replay"))
    assert not balances.keys() & {"pool", "pool_credit", "owners"}
    assert balances["member"] + balances["vat"] == pytest.approx(float(result["Billed"][0]))


def test_a_backtests_days_add_up_to_its_totals_and_its_gain_follows_from_them(tmp_path, capsys):
    """Each day's gain of 0.336 is billed as 0.34."""
    days = [DAY + timedelta(i) for i in range(3)]
    earned = {"curves_eur": 0.112, "capacity_eur": 0.112, "reserve_eur": 0.112, "income_eur": 0.336}
    for day in (Day(tmp_path, one) for one in days):
        day.put("backtest", {"strategy": "none", "net_cost_eur": 1.004}, part="none")
        day.put(
            "backtest", {"strategy": "firm", "net_cost_eur": 0.668, "gain_eur": 0.34} | earned, part="firm"
        )
    benefit = Benefit.stored(day.store, day.site, days, ["none", "firm"])
    page = write_page(day.store, benefit).read_text()
    assert [row[:6] for row in table(page, "strategies")] == [
        ["none", "3.01", "0.00", "0.00", "0.00", "0.00"],
        ["firm", "2.00", "0.00", "0.01", "1.02", "1.01"],
    ]
    totals, daily = columns(page, "strategies"), columns(page, "rows")
    for name in ("Net cost", "Rounding", "Gain", "Income"):
        assert [sum(daily[name][i::2]) for i in (0, 1)] == totals[name]
    assert sorted(eur for _, eur in table(page, "parts")) == ["0.01", "0.33", "0.34", "0.34", "1.02"]
    show_backtest(benefit)
    assert re.search(r"firm +2.00 +0.00 +0.01 +1.02", capsys.readouterr().out)
