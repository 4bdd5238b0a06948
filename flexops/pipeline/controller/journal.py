"""What the controller says of its cycles: each change in the log, and trouble that lasts as a flag."""

import logging
from datetime import UTC, datetime, timedelta

from flexops.core.flag import Flag
from flexops.core.signals import Condition, DeviceStatus
from flexops.core.time import QUARTER
from flexops.plant.status import Status
from flexops.site.schema import Site

log = logging.getLogger("flexops.control")

_KINDS = {Condition.NOT_FOLLOWING: "not_followed", Condition.FROZEN: "frozen_reading"}


class Journal:
    def __init__(self, site: Site) -> None:
        self._site, self._patience = site, timedelta(seconds=site.control.response_seconds)
        self._last = Status(datetime.now(UTC), False, [])
        self._due: dict[str, datetime] = {}

    def note(self, status: Status) -> list[Flag]:
        """Give the flags that are due. One that lasts is given again, so that each day's table has it."""
        self._log(status)
        self._last = status
        # A device's trouble lasts even if its cause keeps changing.
        troubles = {problem: Flag("controller", problem) for problem in status.problems}
        troubles |= {one.name: _flag(one) for one in status.devices if one.problem}
        self._due = {key: self._due.get(key, status.at + self._patience) for key in troubles}
        due = [key for key, at in self._due.items() if at <= status.at]
        self._due |= dict.fromkeys(due, status.at + QUARTER)
        return [troubles[key] for key in due]

    def _log(self, status: Status) -> None:
        name, last = self._site.name, self._last
        for problem in (*status.problems, *status.notes):
            if problem not in (*last.problems, *last.notes):
                log.warning("%s: %s", name, problem)
        if status.order_kw != last.order_kw:
            log.info("%s: the order is now %+.1f kW.", name, status.order_kw)
        before = {one.owner: one for one in last.devices}
        for one in status.devices:
            then = before.get(one.owner) or DeviceStatus(*one.owner, Condition.READ)
            if one.condition != then.condition:
                level = logging.WARNING if one.condition.is_fault else logging.INFO
                log.log(
                    level,
                    "%s: %s: %s.%s",
                    name,
                    one.name,
                    one.condition,
                    f" {one.problem}" * bool(one.problem),
                )
            if one.command and one.command != then.command:
                is_new_mode = then.command is None or then.command.mode != one.command.mode
                level = logging.INFO if is_new_mode and not self._site.control.may_write else logging.DEBUG
                verb = "is told" if status.is_written else "would be told"
                log.log(level, "%s: %s %s: %s.", name, one.name, verb, one.command)


def _flag(one: DeviceStatus) -> Flag:
    if not one.condition.is_fault:
        return Flag(
            "frozen_reading" if one.failed_kw is None else "not_followed",
            f"{one.name} is in no bid. {one.problem}",
            subject=one.name,
        )
    kind = _KINDS.get(one.condition, "missing_reading")
    message = f"{one.name} is {one.condition}, so it is neither steered nor bid. {one.problem}"
    return Flag(kind, message, subject=one.name)
