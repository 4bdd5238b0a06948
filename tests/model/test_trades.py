import numpy as np
import pytest

from flexops.model.trades import Prices, trade
from flexops.settlement.frames import Spans
from tests.sites import baseline_of, fields, home, problem, pv


def traded(net_kw, buy, sell, fee=0.01, key="optimal", shares=0):
    net, buy, sell = (np.array(values, dtype=float)[:, None] for values in (net_kw, buy, sell))
    return trade(
        net,
        Prices(
            buy,
            sell,
            np.array([0.1]),
            np.array([fee]),
            np.array([key], object),
            np.array(shares, float).reshape(-1, 1),
        ),
        1,
    )


def test_equal_tariffs_share_in_proportion_and_the_buyer_pays_the_fee():
    assert traded([-2, 1, 3], [0.2] * 3, [0.05] * 3).eur.sum(1) == pytest.approx([-0.2, 0.155, 0.465])


def test_without_a_pool_each_member_trades_with_its_retailer():
    assert traded([-2, 1, 3], [0.2] * 3, [0.05] * 3, key="").eur.sum(1) == pytest.approx([-0.1, 0.2, 0.6])


def test_the_dearest_buyer_and_the_cheapest_seller_trade_first_and_only_at_a_saving():
    made = traded([2, 2, -3, -3], [0.3, 0.15, 1, 1], [0, 0, 0.05, 0.2])
    assert (made.pool_in_kw - made.pool_out_kw).ravel() == pytest.approx([2, 1, -3, 0])


def test_a_trade_that_saves_nothing_is_not_made():
    assert not traded([1, -1], [0.8, 0.8], [0.7, 0.7], fee=0.1).pool_in_kw.any()


def test_a_fixed_key_gives_no_more_than_a_share_and_what_is_left_goes_to_the_retailers():
    made = traded([1, 5, -3, -1], [0.3] * 4, [0.05, 0.05, 0, 0.1], key="fixed", shares=[0.5, 0.5, 0, 0])
    assert (made.pool_in_kw - made.pool_out_kw).ravel() == pytest.approx([1, 2, -2.25, -0.75])


@pytest.mark.parametrize(("fed_kw", "pooled"), [(3, [0.5, 2.5, -3]), (8, [1, 5, -6])])
def test_a_proportional_key_takes_no_account_of_prices(fed_kw, pooled):
    made = traded([1, 5, -fed_kw], [0.31, 0.01, 0.3], [0.05] * 3, key="proportional")
    assert (made.pool_in_kw - made.pool_out_kw).ravel() == pytest.approx(pooled)


@pytest.mark.parametrize("seed", range(3))
def test_the_merit_order_finds_the_models_optimum(seed):
    rng = np.random.default_rng(seed)
    net = rng.uniform(-4, 4, (7, 24)) * (rng.random((7, 24)) > 0.15)
    series = {
        f"{side}{k}": rng.uniform(-0.05, top, 24)
        for side, top in (("buy", 0.3), ("sell", 0.2))
        for k in range(3)
    }
    members = []
    for i, row in enumerate(net):
        series |= {f"load{i}": row.clip(0), f"sun{i}": (-row).clip(0)}
        tariff = {"buy": f"buy{i % 3}", "sell": f"sell{i % 3}"}
        members.append(home(pv(f"sun{i}", curtailable=False), id=f"m{i}", load_kw=f"load{i}", tariff=tariff))
    made = problem(fields(*members, pool={"price": 0.1, "fee": 0.02}), **series)

    solved = baseline_of(made).schedule.meters
    found = trade(net, Spans([made]).prices, 1)
    assert found.pool_in_kw.sum() > 10
    assert found.eur.sum(1) == pytest.approx(
        [solved[each.id].cost_eur.sum() for each in made.members], abs=1e-4
    )
