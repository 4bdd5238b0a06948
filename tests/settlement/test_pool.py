import numpy as np
import pytest

from flexops.settlement.frames import Spans
from flexops.settlement.pool import Prices, trade
from tests.sites import baseline_of, fields, home, problem, pv


def traded(net_kw, buy, sell, fee=0.01, pooled=True):
    net, buy, sell = (np.array(values, dtype=float)[:, None] for values in (net_kw, buy, sell))
    return trade(net, Prices(buy, sell, np.array([0.1]), np.array([fee]), pooled), 1)


def test_equal_tariffs_share_in_proportion_and_the_buyer_pays_the_fee():
    assert traded([-2, 1, 3], [0.2] * 3, [0.05] * 3).cost_eur == pytest.approx([-0.2, 0.155, 0.465])


def test_without_a_pool_each_member_trades_with_its_retailer():
    assert traded([-2, 1, 3], [0.2] * 3, [0.05] * 3, pooled=False).cost_eur == pytest.approx([-0.1, 0.2, 0.6])


def test_the_dearest_buyer_and_the_cheapest_seller_trade_first_and_only_at_a_saving():
    made = traded([2, 2, -3, -3], [0.3, 0.15, 1, 1], [0, 0, 0.05, 0.2])
    assert (made.pool_in_kw - made.pool_out_kw).ravel() == pytest.approx([2, 1, -3, 0])


def test_a_trade_that_saves_nothing_is_not_made():
    assert not traded([1, -1], [0.8, 0.8], [0.7, 0.7], fee=0.1).pool_in_kw.any()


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
    found = trade(net, Prices.of(Spans([made])), 1)
    assert found.pool_in_kw.sum() > 10
    assert found.cost_eur == pytest.approx(
        [solved[each.id].cost_eur.sum() for each in made.members], abs=1e-4
    )
