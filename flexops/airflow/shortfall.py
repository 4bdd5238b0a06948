"""What was activated and will not be, or was not, delivered: a sentence with what to do, or None."""

from flexops.pipeline.hourly.steps import LeftAlone, Listened, Replanned
from flexops.pipeline.settlement.bills import Settled

_LEAST_KWH = 0.005


def unmet(listened: Listened | LeftAlone) -> str | None:
    flags = listened.flags if isinstance(listened, Listened) else ()
    return " ".join(flag.message for flag in flags if flag.kind == "unmet_order") or None


def foreseen(plan: Replanned | LeftAlone) -> str | None:
    flags = plan.flags if isinstance(plan, Replanned) else ()
    if short := " ".join(flag.message for flag in flags if flag.kind == "shortfall"):
        return f"{short} Check that the assets are available, and tell the BSP if they are not."
    return None


def settled(day: Settled) -> str | None:
    if (short := day.called_kwh - day.delivered_kwh) < _LEAST_KWH:
        return None
    return (
        f"{short:.2f} of the {day.called_kwh:.2f} kWh activated were not delivered. "
        "See in the report when, and check the meters and assets before the next offer."
    )
