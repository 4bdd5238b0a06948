"""A worker: it reads one task a line, runs it at the time that it is given, and answers in a line."""

import json
import sys
import traceback
from datetime import UTC, date, datetime

import time_machine

from flexops.core.basis import Mode
from flexops.core.errors import FlexopsError, InputError
from flexops.market.transport import Rejected, Unreachable
from flexops.pipeline import report
from flexops.pipeline.day_ahead import inputs, plans, reserve
from flexops.pipeline.day_ahead.send import send
from flexops.pipeline.hourly import steps
from flexops.pipeline.housekeeping import pack_past_days
from flexops.pipeline.key import RunKey
from flexops.pipeline.replay.late_data import runs_to_settle, settle_late_days
from flexops.pipeline.run import open_run
from flexops.pipeline.settlement import bills, closing
from tests.runs import runs

STEPS = {
    "ingest": inputs.ingest,
    "validate": inputs.validate,
    "baseline": plans.baseline,
    "curve": lambda run: plans.curves(run, run.site.flexibility.windows),
    "offer": plans.offer,
    "submit": lambda run: send(run, "curves"),
    "reserve": reserve.offer_reserve,
    "submit_reserve": lambda run: send(run, "reserve"),
    "report": report.write_report,
    "close_day": closing.close_day,
    "settle": bills.settle,
} | {name: getattr(steps, name) for name in ("listen", "observe", "reschedule", "publish", "bid")}


def start(job, day, folder, out):
    own = runs(folder, out, Mode.LIVE)
    if job == "real_time":
        return own.hourly(datetime.now(UTC))
    if job == "day_ahead":
        return own.day_ahead(day)
    pack_past_days(out, day)
    settle_late_days(own, day)
    return runs_to_settle(own, day).settlement(day)


def perform(task, job, day, key):
    try:
        if task == "start":
            return {"key": start(job, date.fromisoformat(day), *sys.argv[1:]).key.model_dump(mode="json")}
        STEPS[task](open_run(RunKey.model_validate(key)))
    except Unreachable as error:
        return {"error": str(error), "is_unreachable": True}
    except FlexopsError as error:
        return {"error": str(error), "is_final": isinstance(error, InputError | Rejected)}
    except Exception:
        return {"error": traceback.format_exc(), "is_crash": True}
    return {}


if __name__ == "__main__":
    print("ready", flush=True)
    for line in sys.stdin:
        asked = json.loads(line)
        with time_machine.travel(datetime.fromisoformat(asked.pop("now"))):
            print(json.dumps(perform(**asked)), flush=True)
