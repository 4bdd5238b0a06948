import html
from datetime import timedelta

from flexops.cli.show_backtest import show_backtest
from flexops.report.backtest import write_page
from flexops.report.benefit import Benefit
from tests.report.pages import Day, answers, charts, table
from tests.sites import DAY

# On its second day `firm` costs the least, but only by emptying its battery.
COSTS = {"none": (10, 10), "firm": (6, 5), "hindsight": (2, 6)}
STORED = {"firm": (0, -6)}


def benefit_of(folder, *strategies, days=(DAY, DAY + timedelta(1)), **top):
    for i, when in enumerate(days):
        day = Day(folder, when, **top)
        for name, costs in COSTS.items():
            cost, stored = costs[i % 2], STORED.get(name, (0, 0))[i % 2]
            row = {
                "strategy": name,
                "net_cost_eur": cost,
                "stored_eur": stored,
                "gain_eur": 10 - cost + stored,
            }
            row |= {"curves_eur": 3, "penalty_eur": 0.25, "extra_own_cost_eur": 0.5, "provisional": False}
            row |= {
                "called_kwh": 10,
                "delivered_kwh": 8 + i % 2,
                "scheduling_eur": 2 if "none" in strategies else None,
            }
            row |= {
                "activated_quarters": 4,
                "on_target_quarters": 3 + i % 2,
                "stray_kwh": 2,
                "imbalance_eur": -i,
            }
            day.put("backtest", row, part=name)
    store, site = day.store, day.site
    return store, Benefit.stored(store, site, days, strategies)


def page_of(*arguments, **more):
    return write_page(*benefit_of(*arguments, **more)).read_text()


def test_the_benefit_is_split_and_hindsight_is_only_the_yardstick(tmp_path):
    page = page_of(tmp_path, *COSTS)
    assert answers(page) == {
        "Scheduling is worth": "4.00 EUR",
        "Selling adds": "3.00 EUR",
        "In a year": "—",
        "Delivered": "85.0%",
    }
    assert "25% of hindsight" in page
    assert dict(table(page, "parts")) == {
        "Curves": "6.00",
        "Wear, fuel and discomfort": "-1.00",
        "Fines": "-0.50",
        "Imbalance": "1.00",
        "Energy bought and sold": "3.50",
        "Energy and heat left in store": "-6.00",
        "Gain": "3.00",
    }


def test_a_day_that_is_cheap_by_emptying_its_battery_is_drawn_as_the_loss_that_it_is(tmp_path):
    traces = charts(page_of(tmp_path, *COSTS))["Gain, each day"]["traces"]
    assert {name: trace["y"] for name, trace in traces.items()} == {
        "Selling: firm": [4, -1],
        "Selling: hindsight": [8, 4],
        "Scheduling": [2, 2],
    }


def test_the_terminal_and_the_page_name_the_assumed_price_beside_what_it_earned(tmp_path, capsys):
    store, benefit = benefit_of(tmp_path, "firm", sandbox={"curve_price": 0.15})
    show_backtest(benefit)
    terminal, page = capsys.readouterr().out, html.unescape(write_page(store, benefit).read_text())
    assumed = "at 0.15 EUR/kWh. That is no market's price: it is sandbox.curve_price"
    assert "Selling adds 3.00 EUR" in terminal and assumed in terminal
    assert "6.00 EUR</dt><dd>Curves are bought" in page and assumed in page
    spread = "1.50 EUR a day, with a median of 1.50. The best day had 4.00, on 15 May, and the worst -1.00."
    assert spread in terminal and spread in page
    assert answers(page)["Scheduling is worth"] == "—"
    assert table(page, "deviations") == [["firm", "87.50", "0.00", "4.00", "-1.00"]]


def test_sample_weeks_from_every_season_give_a_year(tmp_path):
    days = [DAY.replace(month=month) + timedelta(i) for month in (1, 2, 4, 5, 7, 8, 10, 11) for i in range(7)]
    # 2 EUR a day from scheduling, and 1.50 from selling.
    assert answers(page_of(tmp_path, "none", "firm", days=days))["In a year, together"] == "1,278 EUR"
