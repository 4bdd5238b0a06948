from datetime import UTC, datetime

import pytest

from flexops.core.signals import Command
from flexops.plant.messages import reading_in
from flexops.site.schema import Site
from tests.plant.bench import linked
from tests.sites import car, home

NOW = datetime(2024, 5, 15, 12, tzinfo=UTC)
_, CAR = Site.model_validate(linked(home(car()))).connected


@pytest.mark.parametrize(
    "payload",
    [
        b'{"power_kw": 1.5, "soc": 0.5, "plugged": true}',
        b'\xef\xbb\xbf {"Power_kW": " 1.5 ", "soc": "5e-1", "plugged": "On", "rssi": -70}\r\n',
        '{"power_kw": 1.5, "soc": 0.5, "plugged": 1, "time": "2024-05-15T14:00:00+02:00"}'.encode("utf-16"),
        b'{"power_kw": 1.5, "soc": 0.5, "plugged": "yes", "time": "2031-01-01T00:00:00Z"}',
    ],
)
def test_a_state_reads_alike_as_templates_and_scripts_write_it(payload):
    assert reading_in(payload, CAR, NOW)[:3] == (NOW, {"power_kw": 1.5, "soc": 0.5, "plugged": 1}, None)


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "not a JSON object"),
        (b"1.5", "not a JSON object"),
        (b"[" * 9000, "not a JSON object"),
        (b'{"power_kw": "1,5"}', "power_kw is 1,5, but it must be a number with a decimal point"),
        (b'{"power_kw": true}', "power_kw is true"),
        (b'{"power_kw": 1e999}', "power_kw is inf"),
        (b'{"power_kw": NaN}', "power_kw is unavailable"),
        (b'{"power_kw": 1, "plugged": "unknown"}', "plugged is unavailable"),
        (b'{"power_kw": 1, "override": null, "plugged": false}', "override is unavailable"),
        (b'{"power_kw": 1, "plugged": "may\\nbe"}', "plugged is may be, but it must be true or false"),
        (b'{"power_kw": 1, "time": "2024-05-15 12:00"}', "time is 2024-05-15 12:00, but it must be like"),
    ],
)
def test_a_bad_state_is_no_reading_and_says_why(payload, cause):
    reading = reading_in(payload, CAR, NOW)
    assert cause in reading.fault and not reading.values


def test_a_car_that_has_left_needs_no_charge():
    assert reading_in(b'{"power_kw": 0, "soc": null, "plugged": "off"}', CAR, NOW).fault is None


def test_a_retained_state_counts_only_with_its_own_time():
    assert "retained" in reading_in(b'{"power_kw": 1}', CAR, None).fault
    assert reading_in(b'{"power_kw": 1, "time": "2024-05-15T12:00:00Z"}', CAR, None).at == NOW


def test_what_a_device_reads_back_is_compared_as_far_as_it_goes():
    held = reading_in(b'{"power_kw": 0, "amperes": "10.0", "on": "on"}', CAR, NOW).held
    assert held.shows(Command("charge", 6.9, 10, True))
    assert not held.shows(Command("charge", 7.59, 11, True))
    assert not reading_in(b'{"power_kw": 0, "mode": "eco"}', CAR, NOW).held.shows(Command("hold", 0))
