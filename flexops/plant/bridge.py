"""The link to a bridge of the user's own: `control.state` is read, and commands go to `control.webhook`."""

import json
from collections.abc import Collection, Mapping
from datetime import datetime

from flexops.core.signals import CHARGE_NOW, OVERRIDE, POWER, Command, Reading
from flexops.core.text import printable
from flexops.model.problem import Owner
from flexops.plant import messages
from flexops.plant.exchange import exchange
from flexops.plant.link import Claim, Lease, Link
from flexops.plant.state import composed, fetch_state, sensor_names
from flexops.plant.state_rows import StateRow, read_rows
from flexops.site.schema import Site
from flexops.sources.files.stamps import read_stamp


class BridgeLink(Link):
    """It has nowhere to leave a claim, so it keeps out no controller of another output folder."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._owners = {composed((one.member.id, one.owner[1] or "")): one.owner for one in site.connected}
        sensors, switches = sensor_names(site)
        self._fields = [POWER, *sensors, OVERRIDE, CHARGE_NOW], {*switches, OVERRIDE, CHARGE_NOW}
        self._claim: Claim | None = None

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

    def write(
        self, commands: Mapping[Owner, Command], renewed: Collection[Owner], lease: Lease
    ) -> Mapping[Owner, str]:
        webhook = self._site.control.webhook
        assert webhook
        body = {
            "site": self._site.name,
            **messages.lease_fields(lease),
            "commands": [
                {"member": member, "asset": asset} | messages.command_fields(command)
                for (member, asset), command in commands.items()
            ],
            "renewed": [{"member": member, "asset": asset} for member, asset in renewed],
        }
        exchange(webhook.url, webhook.token_env, json.dumps(body).encode(), attempts=1)
        return {}

    def claim(self, claim: Claim) -> None:
        self._claim = claim

    @property
    def claimed(self) -> Claim | None:
        return self._claim

    def _reading(self, row: StateRow, now: datetime) -> Reading:
        try:
            if row.fault:
                raise ValueError(row.fault)
            return Reading(min(read_stamp(row.time, self._site.zone), now), row.readings)
        except ValueError as error:
            return Reading(fault=printable(f"{row.place}: {error}"))
