from flexops.planning.budget import Budget
from flexops.planning.together import exclusive_groups
from tests.sites import baseline_of, battery, fields, home, problem, window


def groups(offers, solver="highs", seconds=60):
    """The battery holds 10 kWh, and can be full by 10:00."""
    site = fields(home(battery(), load_kw=6), flexibility={"windows": [offered for offered, _ in offers]})
    made = problem(site, solver=solver)
    top_kwh = dict(zip(made.site.flexibility.windows, (kwh for _, kwh in offers), strict=True))
    found = exclusive_groups(made, baseline_of(made).schedule, top_kwh, Budget(seconds))
    return sorted(sorted(member.start.hour for member in group) for group in found)


def test_windows_that_need_the_same_energy_are_exclusive_and_others_stay_free(solver):
    offers = [(window(10, 12, "up"), 10), (window(12, 14, "up"), 10), (window(20, 22, "up"), 10)]
    assert groups(offers, solver) == [[10, 12], [20]]


def test_three_windows_that_fit_only_in_pairs_are_exclusive():
    assert groups([(window(hour, hour + 1, "up"), 4) for hour in (10, 11, 12)]) == [[10, 11, 12]]
    assert groups([(window(hour, hour + 1, "up"), 3) for hour in (10, 11, 12)]) == [[10], [11], [12]]


def test_overlapping_windows_would_sell_a_kilowatt_twice():
    assert groups([(window(10, 12, "up"), 1), (window(11, 13, "up"), 1)]) == [[10, 11]]


def test_what_there_is_no_time_to_prove_is_exclusive():
    assert groups([(window(10, 11, "up"), 1), (window(20, 21, "up"), 1)], seconds=0) == [[10, 20]]
