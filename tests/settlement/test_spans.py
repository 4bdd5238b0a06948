"""A day whose site file is edited, so that the last six hours are under a second one."""

from pytest import approx

from tests.settlement.days import RESERVE, order, settled
from tests.sites import fields, home, hourly

A, B = home(id="a"), home(id="b")


def bills(real, first, second, *columns, **more):
    """Unless given, the day goes as its reference."""
    return settled(real, **{"reference": real} | more, sites=[first, second])["bills"][list(columns)].rows()


def test_each_tariff_bills_its_own_hours():
    first, second = (fields(A, tariff={"buy": buy, "sell": buy / 3}) for buy in (0.3, 0.6))
    # 17 kWh at 0.30 and 5 at 0.60, less 3 sold at 0.10 and 2 at 0.20.
    assert bills({"a": hourly(1, h17=-3, h18=-2)}, first, second, "bill_eur") == [
        approx((5.1 + 3 - 0.3 - 0.4,))
    ]


def test_each_monthly_fee_is_due_for_its_own_part_of_the_day():
    first, second = (fields(A, tariff={"buy": 0.2, "monthly_fee": fee}) for fee in (31, 93))
    # May has 31 days: three quarters of 1 EUR, and a quarter of 3.
    assert bills({"a": hourly()}, first, second, "fixed_eur", "bill_eur") == [approx((1.5, 1.5))]


def test_a_new_peak_price_is_paid_only_on_what_the_peak_rises_by_after_it():
    first, second = (fields(A, tariff={"buy": 0, "peak": {"price_per_kw": eur}}) for eur in (2, 5))
    assert bills({"a": hourly(1, h7=4, h20=6)}, first, second, "peak_eur") == [approx((4 * 2 + 2 * 5,))]
    assert bills({"a": hourly(1, h7=4, h20=3)}, first, second, "peak_eur") == [approx((4 * 2,))]


def test_a_peak_charges_floor_is_due_at_each_price_for_its_own_part_of_the_day():
    first, second = (
        fields(A, tariff={"buy": 0, "peak": {"price_per_kw": eur, "floor_kw": 3.1}}) for eur in (2, 6)
    )
    # A day bears 0.1 kW of it.
    assert bills({"a": hourly(1)}, first, second, "peak_eur") == [approx((0.1 * (0.75 * 2 + 0.25 * 6),))]


def test_a_pool_trades_only_from_when_it_begins():
    real, pooled = {"a": hourly(2), "b": hourly(-1)}, fields(A, B, pool={"price": 0.1, "fee": 0.01})
    # Of a's 48 kWh and b's 24, the last 6 of b go through the pool.
    assert bills(real, fields(A, B), pooled, "retail_eur", "pool_eur", "fee_eur", "bill_eur") == [
        approx((42 * 0.2, 0.6, 0.06, 9.06)),
        approx((-18 * 0.05, -0.6, 0, -1.5)),
    ]


def with_income(first, second, b_kw, **top):
    """`a` uses 4 kWh less at 10:00 and as much more at 12:00, and is paid a premium of 0.70 for it."""
    reference = {"a": hourly(h10=4), "b": b_kw}
    sites = (fields(*members, reserve=RESERVE, **top) for members in (first, second))
    called = [order("reserve", "up", 10, 11, 4, 0.75)]
    real = reference | {"a": hourly(h12=4)}
    return bills(real, *sites, "flexibility_eur", "bill_eur", reference=reference, activations=called)


def test_a_member_who_leaves_has_three_quarters_of_an_equal_part():
    # Half of the 2.80 goes to a for delivering, and half by 24 hours to 18.
    assert with_income([A, B], [A], hourly(h0_18=1)) == [approx((2.2, 0.8 - 2.2)), approx((0.6, 3.6 - 0.6))]


def test_a_member_who_joins_has_a_quarter_of_an_equal_part():
    # The second half goes by 24 hours to 6.
    assert with_income([A], [A, B], hourly(h18_24=1)) == [
        approx((1.4 + 1.12, 0.8 - 2.52)),
        approx((0.28, 1.2 - 0.28)),
    ]


def test_equal_sharing_goes_by_the_hours_of_membership():
    assert with_income([A, B], [A], hourly(h0_18=1), billing={"sharing": "equal"}) == [
        approx((1.6, 0.8 - 1.6)),
        approx((1.2, 3.6 - 1.2)),
    ]
