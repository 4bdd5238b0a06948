"""A bridge of the user's own: `control.state` is read, and commands or plans go to `control.webhook`."""

import json
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta
from http import HTTPStatus
from typing import Any

import polars as pl

from flexops.core.errors import FlexopsError
from flexops.core.signals import CHARGE_NOW, OVERRIDE, POWER, Command, Reading
from flexops.core.text import printable
from flexops.model.problem import Owner
from flexops.plant import messages
from flexops.plant.exchange import Refused, exchange
from flexops.plant.link import Claim, Lease, Link, Taken
from flexops.plant.state import StateRow, composed, fetch_state, read_rows, sensor_names
from flexops.site.control import CONTROL_STEP_MINUTES, Webhook
from flexops.site.schema import Site
from flexops.sources.files.stamps import read_stamp

_STEP = ("from_setpoint_kw", "to_setpoint_kw", "power_kw", "price_eur_per_kwh", "firm", "all_or_nothing")
_LISTS = {
    "setpoints": ("dispatch", ("member", "asset", "setpoint_kw", "power_kw", "stored_kwh")),
    "targets": ("outlook", ("net_kw", "floor_kw", "ceiling_kw", "cap_kw", "activation_base_kw", "pool_fee")),
    "room": ("room", ("member", "asset", "direction", "step", *_STEP)),
    "meters": ("meter_outlook", ("member", "net_kw", "buy_price", "sell_price")),
}
"""By their key in the payload: the table, and its columns after `start`."""


class BridgeLink(Link):
    """The bridge keeps the claim: it answers 409 to any controller but the one that has the site."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._owners = {composed((one.member.id, one.owner[1] or "")): one.owner for one in site.connected}
        sensors, switches = sensor_names(site)
        self._fields = [POWER, *sensors, OVERRIDE, CHARGE_NOW], {*switches, OVERRIDE, CHARGE_NOW}
        self._claim: Claim | None = None
        self._checks_claims = True

    def read(self, now: datetime) -> Mapping[Owner, Reading]:
        state = self._site.control.state
        assert state
        name = state.url or str(state.path)
        latest: dict[Owner, Reading] = {}
        hint = ""
        for row in read_rows(fetch_state(state, self._site.folder, attempts=1), name, *self._fields):
            if owner := self._owners.get(composed((row.member, row.asset))):
                reading, other = self._reading(row, now), latest.get(owner)
                if not (other and other.at) or (reading.at and reading.at >= other.at):
                    latest[owner] = reading
            elif not hint:
                whose = "/".join(filter(None, (row.member, row.asset)))
                hint = f" {row.place}: {row.fault or f'the site has no {whose}.'}"
        absent = Reading(fault=printable(f"{name} has no row for it.{hint}"))
        return dict.fromkeys(self._owners.values(), absent) | latest

    def write(self, commands: Mapping[Owner, Command], renewed: Collection[Owner], lease: Lease) -> None:
        assert self._claim
        self._post(self._claim.controller, commands, renewed, lease)

    def claim(self, claim: Claim) -> None:
        self._post(
            claim.controller, {}, (), Lease(claim.until - timedelta(seconds=claim.seconds or 0), claim.until)
        )
        self._claim = claim

    @property
    def notes(self) -> Sequence[str]:
        note = (
            "The webhook's reply names no controller, so it may not keep out one on another machine. "
            "See docs/how-to/devices.md#one-controller."
        )
        return () if self._checks_claims else (note,)

    @property
    def claimed(self) -> Claim | None:
        return self._claim

    def _post(
        self, controller: str, commands: Mapping[Owner, Command], renewed: Collection[Owner], lease: Lease
    ) -> None:
        webhook = self._site.control.webhook
        assert webhook
        body = {
            "site": self._site.name,
            "controller": controller,
            **messages.lease_fields(lease),
            "commands": [
                {"member": member, "asset": asset} | messages.command_fields(command)
                for (member, asset), command in commands.items()
            ],
            "renewed": [{"member": member, "asset": asset} for member, asset in renewed],
        }
        try:
            reply = exchange(
                webhook.url, webhook.token_env, json.dumps(body).encode(), 1, read_any_reply=True
            )
        except Refused as error:
            if error.response.status != HTTPStatus.CONFLICT:
                raise
            self._claim = None
            raise Taken from None
        fields = messages.decoded(reply.body)
        self._checks_claims = isinstance(fields, dict) and fields.get("controller") == controller

    def _reading(self, row: StateRow, now: datetime) -> Reading:
        try:
            if row.fault:
                raise ValueError(row.fault)
            return Reading(min(read_stamp(row.time, self._site.zone), now), row.readings)
        except ValueError as error:
            return Reading(fault=printable(f"{row.place}: {error}"))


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
        "planned_at": messages.stamp(planned_at),
        "valid_until": messages.stamp(until),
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
        .select(pl.col("start").dt.convert_time_zone("UTC").dt.strftime(messages.STAMP), *columns)
        .with_columns(pl.col(pl.Float64).fill_nan(None).round(4))
        .to_dicts()
    )
