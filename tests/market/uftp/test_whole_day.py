"""From the site file to a signed FlexOffer, and from the FlexOrder to the bill. No offer is injected."""

from base64 import b64decode

import pytest

from flexops.deploy.inbox import listening
from flexops.pipeline.day_ahead.plan_day import plan_day
from flexops.pipeline.hourly import steps
from flexops.pipeline.report import write_report
from flexops.pipeline.settlement.bills import settle
from flexops.pipeline.settlement.closing import close_day
from tests.jobs import as_dags
from tests.market.uftp.dso import OUR_KEY, requested, uftp

pytestmark = pytest.mark.slow


def trade_a_day(day, dso, plan, operate):
    """A home of 6 kW at 0.20 EUR/kWh, whose lossless battery wears by 0.11 EUR for each kWh that it gives."""
    dso.sites, started = list, []
    with listening(day.folder, day.out, "127.0.0.1", 0, started.append, lambda: dso.now) as (dso.inbox,):
        ramp = [requested(73, 4, -2000, 0), requested(77, 2, -4000, -1000), requested(79, 2, -3000, 0)]
        assert dso.ask(request := day.request(isps=ramp)) is None
        plan()
        (offer,) = dso.all(uftp.FlexOffer)
        assert offer.flex_request_message_id == request.message_id
        # 2 + 2 + 1.5 kWh at 0.11 is 0.605 EUR.
        assert day.options() == [([(73, 4, -2000), (77, 2, -4000), (79, 2, -3000)], 0.61)]
        day.buy()
    assert started == ["day_ahead.test"]
    operate()

    run = day.run(day.hour(30))
    metered_kw = run.rows("readings").sort("start")["net_kw"]
    assert metered_kw[72:80].to_list() == pytest.approx([4, 4, 4, 4, 2, 2, 3, 3], abs=1e-3)
    (result,), (bill,) = (run.rows(table).to_dicts() for table in ("results", "bills"))
    earned = [result[name] for name in ("called_kwh", "delivered_kwh", "income_eur")]
    assert earned == pytest.approx([5.5, 5.5, 0.61], abs=1e-4)
    # 144 kWh cost 28.80. At one price the battery may end the day emptier, which `stored_eur` values.
    billed = [bill["reference_eur"], bill["flexibility_eur"], bill["bill_eur"] - bill["stored_eur"]]
    assert billed == pytest.approx([28.80, 0.61, 28.19], abs=1e-3)
    assert (bill["basis"], result["provisional"]) == ("live", False)
    assert "awarded 5.50 kWh" in next(day.out.rglob(f"day={day.day}/day.html")).read_text()
    stored = b"".join(file.read_bytes() for file in day.out.rglob("*") if file.is_file())
    assert OUR_KEY.encode() not in stored and b64decode(OUR_KEY)[:32] not in stored


def test_the_steps_take_a_ramping_request_to_the_bill(day, dso):
    def operate():
        # Each plan stays active until the next.
        for run in (day.run(day.hour(hour)) for hour in (0, 17, 18, 19, 20, 23)):
            steps.listen(run), steps.observe(run), steps.reschedule(run)
        close_day(run := day.run(day.hour(30)))
        settle(run)
        write_report(run)

    trade_a_day(day, dso, lambda: plan_day(day.run()), operate)


@pytest.mark.long
def test_the_dags_take_a_ramping_request_to_the_bill(day, dso):
    run_job = as_dags(day.folder, day.out, FLEXOPS_UFTP_KEY=OUR_KEY)

    def operate():
        for hour in (0, 17, 18, 19, 20, 23):
            run_job("real_time", day.hour(hour))
        run_job("settlement", day.hour(30))

    trade_a_day(day, dso, lambda: run_job("day_ahead", dso.now), operate)
