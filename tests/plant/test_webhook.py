import json
from datetime import UTC, datetime

import polars as pl

from flexops.plant.bridge import post_plan
from flexops.site.control import Webhook

AT = datetime(2024, 5, 15, 12, tzinfo=UTC)
ROWS = [
    {"member": 'a "b"', "asset": "battery", "setpoint_kw": -2.0, "power_kw": -2.0, "stored_kwh": 4.5},
    {"member": 'a "b"', "asset": "pv", "setpoint_kw": None, "power_kw": -3.0, "stored_kwh": None},
]


def post(plant):
    dispatch = pl.DataFrame([row | {"start": AT, "planned_at": AT} for row in ROWS])
    return post_plan(
        Webhook(url=plant.url, token_env="PLANT_TOKEN"),
        "homes",
        AT,
        AT.replace(hour=14),
        {"dispatch": dispatch},
    )


def test_the_same_plan_is_posted_until_it_is_taken(plant):
    plant.replies = ["drop", (503, b""), (204, b"")]
    assert post(plant) is None
    assert [headers["Authorization"] for headers, _ in plant.requests] == ["Bearer s3cret"] * 3
    (body,) = {body for _, body in plant.requests}
    assert json.loads(body) == {
        "site": "homes",
        "planned_at": "2024-05-15T12:00:00Z",
        "valid_until": "2024-05-15T14:00:00Z",
        "step_minutes": 15,
        "setpoints": [row | {"start": "2024-05-15T12:00:00Z"} for row in ROWS],
    }


def test_a_refusal_is_returned_without_the_token_and_not_retried(plant):
    plant.replies = [(401, b"s3cret is wrong")]
    problem = post(plant)
    assert "401" in problem and "s3cret" not in problem
    assert len(plant.requests) == 1


def test_nothing_is_posted_without_the_token(plant, monkeypatch):
    monkeypatch.delenv("PLANT_TOKEN")
    assert "PLANT_TOKEN is not set" in post(plant)
    assert not plant.requests
