"""What went to the BSP, and what came back."""

from flexops.store.tables import columns
from flexops.store.tables.columns import boolean, integer, number, optional, table, text, timestamp

_ORDER = (
    text("product", "`curves` or `reserve`."),
    optional(columns.WINDOW),
    columns.DIRECTION,
    columns.SHAPE,
    timestamp("start", "Included."),
    timestamp("end", "Excluded."),
    number("energy_kwh", "The change from the baseline, in total: its power times its hours.", "kWh"),
)
_BID_AT = timestamp("bid_at", "The reschedule that made it.")

TABLES = {
    "offers": table(
        "The steps offered to the BSP: those that it holds, if it took any.",
        columns.WINDOW,
        columns.DIRECTION,
        columns.SHAPE,
        timestamp("start", "The start of the window, included."),
        timestamp("end", "The end of the window, excluded."),
        columns.STEP,
        columns.PRICE,
        columns.ENERGY,
        columns.BLOCK,
        optional(text("exclusive_group", "At most one window of a group may be accepted.")),
    ),
    "energy_bids": table(
        "The energy bid for each bid period: what the BSP holds or, if it took none, what was planned.",
        timestamp("start", "The start of the period."),
        columns.DIRECTION,
        integer("step", "The step of the bid, from 0."),
        number("price_eur_per_kwh", "Activated at or above this if up, at or below if down.", "EUR/kWh"),
        number("power_kw", "The change from the baseline at this step, in total.", "kW"),
        optional(timestamp("end", "The end of the period; an hour later if empty.")),
        optional(_BID_AT),
    ),
    "gate_baselines": table(
        "The baselines made for `baseline: gate`. `submitted_baseline` says which of them stood.",
        columns.START,
        timestamp("end", "The end of the period."),
        columns.NET,
        _BID_AT,
    ),
    "submitted_baseline": table(
        "The baseline that stands at the BSP, by bid period or, if that is shorter, by day-ahead period.",
        columns.START,
        columns.NET,
        optional(number("day_ahead_kw", "The one sent with the day's offers; empty if none was.", "kW")),
        optional(text("origin", "`day_ahead`, or `gate` where `net_kw` departs from that.")),
    ),
    "awards": table(
        "What the BSP has bought: the site must be ready to deliver it.",
        *_ORDER,
        number("price_eur_per_kwh", "The clearing price; for reserve, per kW and hour.", "EUR/kWh"),
    ),
    "activations": table(
        "What the BSP has activated: the site must deliver it.",
        *_ORDER,
        number("price_eur_per_kwh", "A curve's clearing price, or the balancing price.", "EUR/kWh"),
        optional(boolean("unheard", "True if it became known only when it was over.")),
    ),
    "receipts": table(
        "What became of each submission.",
        text("product", "What was offered: `curves`, `reserve` or `energy`."),
        optional(timestamp("hour", "The delivery hour of energy bids.")),
        optional(text("destination", "Where it was sent.")),
        optional(integer("revision", "Rises each time a changed plan replaces the offer.")),
        optional(text("idempotency_key", "Lets the BSP tell a retry from a new offer.")),
        text("status", "The outcome."),
        optional(text("receipt_id", "The BSP's reference.")),
        optional(timestamp("received_at", "When the BSP received it.")),
        optional(timestamp("gate", "When offers closed.")),
        optional(number("seconds_before_gate", "The margin to the gate.", "s")),
        optional(text("reason", "Why it was refused or not sent.")),
    ),
}
