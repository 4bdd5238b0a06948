"""The plan, posted to whatever drives the hardware."""

import json
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import polars as pl

from flexops.core.errors import FlexopsError
from flexops.plant.exchange import exchange
from flexops.plant.messages import STAMP, stamp
from flexops.site.control import CONTROL_STEP_MINUTES, Webhook

_STEP = ("from_setpoint_kw", "to_setpoint_kw", "power_kw", "price_eur_per_kwh", "firm", "all_or_nothing")
_LISTS = {
    "setpoints": ("dispatch", ("member", "asset", "setpoint_kw", "power_kw", "stored_kwh")),
    "targets": ("outlook", ("net_kw", "floor_kw", "ceiling_kw", "cap_kw", "activation_base_kw", "pool_fee")),
    "room": ("room", ("member", "asset", "direction", "step", *_STEP)),
    "meters": ("meter_outlook", ("member", "net_kw", "buy_price", "sell_price")),
}
"""By their key in the payload: the table, and its columns after `start`."""


def post_plan(
    webhook: Webhook,
    site_name: str,
    planned_at: datetime,
    until: datetime,
    tables: Mapping[str, pl.DataFrame],
) -> str | None:
    """Post the rows of a plan's tables. Return what went wrong, if anything: the plan stands either way."""
    plan = {
        "site": site_name,
        "planned_at": stamp(planned_at),
        "valid_until": stamp(until),
        "step_minutes": CONTROL_STEP_MINUTES,
        **{
            key: _listed(tables[table], columns)
            for key, (table, columns) in _LISTS.items()
            if table in tables
        },
    }
    try:
        exchange(webhook.url, webhook.token_env, json.dumps(plan).encode())
    except FlexopsError as error:
        return f"The set-points may not have arrived: {error}"
    return None


def _listed(rows: pl.DataFrame, columns: Sequence[str]) -> list[dict[str, Any]]:
    order = [name for name in ("start", "member", "asset", "direction", "step") if name in rows.columns]
    return (
        rows.sort(order)
        .select(pl.col("start").dt.convert_time_zone("UTC").dt.strftime(STAMP), *columns)
        .with_columns(pl.col(pl.Float64).fill_nan(None).round(4))
        .to_dicts()
    )
