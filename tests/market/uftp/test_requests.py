"""A request's bounds, through the planner to the offer and from the order to the hourly plan."""

import re

import pytest

from flexops.core.errors import InputError
from flexops.market.outbox import SendStatus
from flexops.pipeline.day_ahead.plan_day import plan_day
from flexops.pipeline.hourly import steps
from flexops.site.file import load_site
from tests.market.uftp.dso import requested, uftp
from tests.sites import DAY, battery, home, hourly, pv, shared, window

pytestmark = pytest.mark.slow

LIMITS = {"power": "limit", "version": "3.0.0"}


def planned(day, *isps):
    assert day.dso.ask(day.request(isps=list(isps))) is None
    plan_day(day.run(), "submit")
    return day.options()


def rescheduled(day, hour):
    """The hourly plan, by quarter-hour from then on."""
    run = day.run(day.hour(hour))
    steps.listen(run), steps.observe(run), steps.reschedule(run)
    return run.rows("outlook").filter(run.rows("outlook")["start"] >= run.at)


def test_a_range_may_end_at_zero_and_an_offer_keeps_the_requests_grouping(day, dso):
    isps = [requested(9, 3, -5000, 0), requested(12, 1, -5000, 0), requested(13, 4, 0, 10**400)]
    assert dso.ask(day.request(isps=isps)) is None
    day.offer([(0.1, 2)])
    assert sorted(day.options(number) for number in (0, 1)) == [
        [([(9, 3, -2000), (12, 1, -2000)], 0.2)],
        [([(13, 4, 2000)], 0.2)],
    ]


def test_the_specifications_ramp_is_offered_isp_by_isp(day, dso):
    text = shared("data/uftp/examples/FlexRequest.xml").read_text()
    rows = re.findall(r'"Requested" MinPower="(\d+)" MaxPower="(\d+)" Start="(\d+)"', text)
    dso.say(day.request(isps=[requested(int(at), 1, int(low), int(high)) for low, high, at in rows]))
    day.offer()
    ((elements, _),) = day.options()
    assert elements == [(int(at), 1, int(high)) for _, high, at in rows]
    assert (elements[0], elements[11]) == ((46, 1, 5), (57, 1, 926))


def test_a_site_that_cannot_meet_a_ramp_offers_the_same_share_of_each_bound(day):
    day.site(member=home(battery(capacity_kwh=3, wear_eur_per_kwh=0.11), load_kw=6))
    # The ramp takes 1 + 5 kWh, and the battery holds 3. Flat, it would give 1 and 1.5.
    offered = planned(day, requested(73, 4, -1000, 0), requested(77, 4, -5000, 0))
    assert offered == [([(73, 4, -500), (77, 4, -2500)], 0.33)]


def test_a_limit_on_consumption_is_offered_as_a_limit_and_ordered_as_a_change(day, dso):
    dso.versions, member = {"3.0.0"}, home(battery(wear_eur_per_kwh=0.11), load_kw="load")
    day.site(market=LIMITS, member=member, series={"load": hourly(6, h19=10)})
    # 2 kW is 4 and 8 kW below the baseline. The battery's 5 kW is 5/8 of that, so one limit for both is 5 kW.
    assert planned(day, requested(73, 8, 0, 2000)) == [([(73, 8, 5000)], 0.66)]
    assert "Power" in dso.ask(day.order(dso.all(uftp.FlexOffer)[0], watts=2000))
    day.buy()
    assert rescheduled(day, 18)["ceiling_kw"][:8].to_list() == [5] * 8
    orders = day.run().record(DAY).orders.activations
    assert [(o.start, o.direction, o.energy_kwh) for o in orders] == [
        (day.hour(18), "up", 1),
        (day.hour(19), "up", 5),
    ]


def test_a_limit_on_feed_in_holds_also_where_the_baseline_kept_it(day):
    member = home(pv("sun", curtailable=True))
    day.site(market=LIMITS, member=member, series={"sun": hourly(h11=1, h12=5)})
    # Only the second hour is over 2 kW: 3 kWh are lost, which would have sold at 0.05.
    assert planned(day, requested(45, 12, -2000, 0)) == [([(45, 12, -2000)], 0.15)]
    day.buy()
    day.site(market=LIMITS, member=member, series={"sun": hourly(h11=4, h12=5, h13=1, h14=4)})
    plan = rescheduled(day, 11)[:16:4]
    assert plan["net_kw"].to_list() == pytest.approx([-2, -2, -1, -4])
    assert plan["floor_kw"].to_list() == [-2, -2, -2, None]


def test_a_limit_that_the_baseline_keeps_has_nothing_to_sell(day, dso):
    day.site(market=LIMITS)
    assert "allow a power of 0" in dso.ask(day.request(low=1000, high=2000))
    assert dso.ask(day.request(low=0, high=7000)) is None
    assert plan_day(day.run(), "submit")[-1].status is SendStatus.NOTHING_TO_OFFER


def test_a_site_that_states_limits_has_no_windows_of_its_own(day):
    day.site(flexibility={"windows": [window(8, 9, "up")]}, market={"power": "change"})
    file = day.folder / "site.yaml"
    file.write_text(file.read_text().replace("power: change", "power: limit"))
    with pytest.raises(InputError, match=r"line \d+.*only a request states one"):
        load_site(file)
