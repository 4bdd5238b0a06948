"""What went to the BSP, and what came back."""

from flexops.store.tables.columns import (
    BLOCK,
    BOOLEAN,
    DIRECTION,
    ENERGY,
    INTEGER,
    NET,
    NUMBER,
    PRICE,
    SHAPE,
    START,
    STEP,
    TEXT,
    TIMESTAMP,
    WINDOW,
    Column,
    TableSpec,
    optional,
    table,
)

_ORDER = (
    Column("product", TEXT, "`curves` or `reserve`."),
    optional(WINDOW),
    DIRECTION,
    SHAPE,
    Column("start", TIMESTAMP, "Included."),
    Column("end", TIMESTAMP, "Excluded."),
    Column("energy_kwh", NUMBER, "The change from the baseline, in total: its power times its hours.", "kWh"),
)
_BID_AT = Column("bid_at", TIMESTAMP, "The reschedule that made it.")

TABLES: dict[str, TableSpec] = {
    "offers": table(
        "The steps offered to the BSP: those that it holds, if it took any.",
        WINDOW,
        DIRECTION,
        SHAPE,
        Column("start", TIMESTAMP, "The start of the window, included."),
        Column("end", TIMESTAMP, "The end of the window, excluded."),
        STEP,
        PRICE,
        ENERGY,
        BLOCK,
        Column("exclusive_group", TEXT, "At most one window of a group may be accepted.", nullable=True),
    ),
    "energy_bids": table(
        "The energy bid for each bid period: what the BSP holds or, if it took none, what was planned.",
        Column("start", TIMESTAMP, "The start of the period."),
        DIRECTION,
        Column("step", INTEGER, "The step of the bid, from 0."),
        Column(
            "price_eur_per_kwh", NUMBER, "Activated at or above this if up, at or below if down.", "EUR/kWh"
        ),
        Column("power_kw", NUMBER, "The change from the baseline at this step, in total.", "kW"),
        Column("end", TIMESTAMP, "The end of the period; an hour later if empty.", nullable=True),
        optional(_BID_AT),
    ),
    "gate_baselines": table(
        "The baselines made for `baseline: gate`. `submitted_baseline` says which of them stood.",
        START,
        Column("end", TIMESTAMP, "The end of the period."),
        NET,
        _BID_AT,
    ),
    "submitted_baseline": table(
        "The baseline that stands at the BSP, by bid period or, if that is shorter, by day-ahead period.",
        START,
        NET,
        Column("day_ahead_kw", NUMBER, "The one sent with the day's offers; empty if none was.", "kW", True),
        Column("origin", TEXT, "`day_ahead`, or `gate` where `net_kw` departs from that.", nullable=True),
    ),
    "awards": table(
        "What the BSP has bought: the site must be ready to deliver it.",
        *_ORDER,
        Column("price_eur_per_kwh", NUMBER, "The clearing price; for reserve, per kW and hour.", "EUR/kWh"),
    ),
    "activations": table(
        "What the BSP has activated: the site must deliver it.",
        *_ORDER,
        Column("price_eur_per_kwh", NUMBER, "A curve's clearing price, or the balancing price.", "EUR/kWh"),
        Column("unheard", BOOLEAN, "True if it became known only when it was over.", nullable=True),
    ),
    "receipts": table(
        "What became of each submission.",
        Column("product", TEXT, "What was offered: `curves`, `reserve` or `energy`."),
        Column("hour", TIMESTAMP, "The delivery hour of energy bids.", nullable=True),
        Column("destination", TEXT, "Where it was sent.", nullable=True),
        Column("revision", INTEGER, "Rises each time a changed plan replaces the offer.", nullable=True),
        Column("idempotency_key", TEXT, "Lets the BSP tell a retry from a new offer.", nullable=True),
        Column("status", TEXT, "The outcome."),
        Column("receipt_id", TEXT, "The BSP's reference.", nullable=True),
        Column("received_at", TIMESTAMP, "When the BSP received it.", nullable=True),
        Column("gate", TIMESTAMP, "When offers closed.", nullable=True),
        Column("seconds_before_gate", NUMBER, "The margin to the gate.", "s", True),
        Column("reason", TEXT, "Why it was refused or not sent.", nullable=True),
    ),
}
