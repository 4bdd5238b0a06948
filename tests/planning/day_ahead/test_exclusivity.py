from flexops.planning.budget import Budget
from flexops.planning.day_ahead.window import Sale, exclusive_groups
from tests.sites import baseline_of, battery, fields, home, problem, window


def groups(offers, solver="highs", seconds=60, price=0.3, load_kw=6, **rules):
    """The battery holds 10 kWh, and can be full by 10:00."""
    site = fields(
        home(battery(), load_kw=load_kw), flexibility={"windows": [offered for offered, _ in offers]} | rules
    )
    made = problem(site, solver=solver)
    tops = dict(
        zip(made.site.flexibility.windows, (Sale(kwh, price * kwh) for _, kwh in offers), strict=True)
    )
    found = exclusive_groups(made, baseline_of(made).schedule, tops, Budget(seconds))
    return sorted(sorted(member.start.hour for member in group) for group in found)


def test_windows_that_need_the_same_energy_are_exclusive_and_others_stay_free(solver):
    offers = [(window(10, 12, "up"), 10), (window(12, 14, "up"), 10), (window(20, 22, "up"), 10)]
    assert groups(offers, solver) == [[10, 12], [20]]


def test_three_windows_that_fit_only_in_pairs_are_exclusive():
    assert groups([(window(hour, hour + 1, "up"), 4) for hour in (10, 11, 12)]) == [[10, 11, 12]]
    assert groups([(window(hour, hour + 1, "up"), 3) for hour in (10, 11, 12)]) == [[10], [11], [12]]


def test_windows_that_together_lose_money_are_exclusive():
    # With no load, each kWh is bought at 0.20 and exported at 0.05.
    offers = [(window(10, 11, "up"), 5), (window(20, 21, "up"), 5)]
    assert groups(offers, price=0.08, load_kw=0) == [[10, 20]]
    assert groups(offers, price=0.16, load_kw=0) == [[10], [20]]


def test_members_bills_are_guarded_for_one_window_at_a_time():
    assert groups([(window(10, 11, "up"), 1), (window(20, 21, "up"), 1)], no_member_pays_more=True) == [
        [10, 20]
    ]


def test_overlapping_windows_would_sell_a_kilowatt_twice():
    assert groups([(window(10, 12, "up"), 1), (window(11, 13, "up"), 1)]) == [[10, 11]]


def test_what_there_is_no_time_to_prove_is_exclusive():
    assert groups([(window(10, 11, "up"), 1), (window(20, 21, "up"), 1)], seconds=0) == [[10, 20]]
