"""What went to the BSP, and what came back."""

from flexops.store.tables.columns import (
    BLOCK,
    DIRECTION,
    ENERGY,
    INTEGER,
    NUMBER,
    PRICE,
    SHAPE,
    STEP,
    TEXT,
    TIMESTAMP,
    WINDOW,
    Column,
    Table,
    table,
)

TABLES: dict[str, Table] = {
    "offers": table(
        "The steps offered to the BSP.",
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
    "receipts": table(
        "What became of each submission.",
        Column("product", TEXT, "What was offered."),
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
