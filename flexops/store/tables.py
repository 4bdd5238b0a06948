"""Every table, declared once: what is written, and what docs/tables.md says of it."""

from dataclasses import dataclass, replace
from enum import StrEnum

FORMAT_VERSION = 1


class Kind(StrEnum):
    TEXT = "text"
    NUMBER = "number"
    INTEGER = "integer"
    BOOLEAN = "boolean"
    TIMESTAMP = "timestamp"


TEXT, NUMBER, INTEGER, BOOLEAN, TIMESTAMP = Kind


@dataclass(frozen=True)
class Column:
    name: str
    kind: Kind
    meaning: str
    unit: str = ""
    nullable: bool = False


@dataclass(frozen=True)
class Table:
    meaning: str
    columns: tuple[Column, ...]


def _table(meaning: str, *columns: Column) -> Table:
    return Table(meaning, columns)


def _optional(column: Column) -> Column:
    return replace(column, nullable=True)


_START = Column("start", TIMESTAMP, "The start of the period.")
_MEMBER = Column("member", TEXT, "The member's id.")
_ASSET = Column("asset", TEXT, "The asset's id, unique within its member.")
_WINDOW = Column("window", TEXT, "The window's id.")
_STEP = Column("step", INTEGER, "The step of the curve, from 0.")
_DIRECTION = Column("direction", TEXT, "`up` is less consumption or more generation; `down` is the reverse.")
_SHAPE = Column("shape", TEXT, "`flat` is a block of constant power; `free` is the window's total.")
_PRICE = Column("price_eur_per_kwh", NUMBER, "The price from which the step is the best choice.", "EUR/kWh")
_ENERGY = Column("energy_kwh", NUMBER, "The flexibility at this step, in total.", "kWh")
_BLOCK = Column("power_kw", NUMBER, "The power of the block; empty unless the shape is flat.", "kW", True)
_NET = Column("net_kw", NUMBER, "The community's net consumption.", "kW")
_POWER = Column("power_kw", NUMBER, "Electric power; positive is consumption.", "kW")
_STORED = Column(
    "stored_kwh", NUMBER, "Held at the period's end; for a water heater, the heat above 0 °C.", "kWh", True
)
_SERIES = Column("series", TEXT, "The series' name in the site file.")
_FILE = Column("file", TEXT, "The file that the value came from.", nullable=True)
_LINE = Column("line", INTEGER, "Its line there; for Parquet, its row.", nullable=True)

TABLES: dict[str, Table] = {
    "inputs": _table(
        "Each series that the site names, in each period, before `scale` and `add`.",
        _SERIES,
        _START,
        Column("value", NUMBER, "In the source's unit; empty unless the whole period is covered.", "", True),
        Column("repeats", INTEGER, "How many readings in the period repeat a time that another gives."),
        Column("spread", NUMBER, "The largest difference between such readings; 0 if they agree."),
        Column("note", TEXT, "Why the value is empty, or which readings repeat.", nullable=True),
        _FILE,
        _LINE,
    ),
    "validation": _table(
        "A row for each finding, and one for each check that passed. A field's first error hides its others.",
        Column("suite", TEXT, "`forecasts`, `tariffs` or `balancing_prices`."),
        Column("check", TEXT, "The expectation's name in its suite."),
        Column("outcome", TEXT, "`passed`, `warning` or `error`."),
        _optional(_MEMBER),
        _optional(_ASSET),
        Column("field", TEXT, "The field of the site file.", nullable=True),
        _optional(_SERIES),
        Column("start", TIMESTAMP, "The first period at fault.", nullable=True),
        Column("periods", INTEGER, "How many periods are at fault."),
        Column("value", NUMBER, "The value in the first of them, in the field's unit.", nullable=True),
        _FILE,
        _LINE,
        Column("message", TEXT, "The place, the cause and the mend.", nullable=True),
        Column("digest", TEXT, "Identifies the inputs and the site's quantities that were checked."),
    ),
    "baseline": _table("The community's plan without flexibility.", _START, _NET),
    "meters": _table(
        "Each member's meter in the baseline.",
        _START,
        _MEMBER,
        Column("net_kw", NUMBER, "Net consumption.", "kW"),
        Column("buy_kw", NUMBER, "Bought from the retailer.", "kW"),
        Column("sell_kw", NUMBER, "Sold to the retailer.", "kW"),
        Column("pool_in_kw", NUMBER, "Bought from other members.", "kW"),
        Column("pool_out_kw", NUMBER, "Sold to other members.", "kW"),
        Column("cost_eur", NUMBER, "The bill for the period, with pool trades and asset costs.", "EUR"),
    ),
    "schedules": _table(
        "Each asset in the baseline.",
        _START,
        _MEMBER,
        _ASSET,
        Column("type", TEXT, "The asset's type."),
        _POWER,
        _STORED,
        Column("temperature_c", NUMBER, "The temperature at the period's end.", "°C", True),
    ),
    "curves": _table(
        "Each window's bidding curve. It starts at price 0, with a step of no energy if nothing is free.",
        _WINDOW,
        _DIRECTION,
        _SHAPE,
        _STEP,
        _PRICE,
        _ENERGY,
        _BLOCK,
        Column("cost_eur", NUMBER, "The cost of operating at this step, before flexibility income.", "EUR"),
        Column(
            "error_eur",
            NUMBER,
            "Proven: no schedule beats the curve by more, at any price. Empty on a price grid.",
            "EUR",
            True,
        ),
    ),
    "step_schedules": _table(
        "Each asset at each step of a curve.", _WINDOW, _STEP, _START, _MEMBER, _ASSET, _POWER, _STORED
    ),
    "step_profiles": _table("The community at each step of a curve.", _WINDOW, _STEP, _START, _NET),
    "solves": _table(
        "Each call of the solver.",
        Column("stage", TEXT, "What was solved, such as `baseline`."),
        _optional(_WINDOW),
        Column("price_eur_per_kwh", NUMBER, "The flexibility price solved for.", "EUR/kWh", True),
        Column("solver", TEXT, "`highs` or `cbc`."),
        Column("status", TEXT, "`optimal`, `within_gap` or `time_limit`."),
        Column("cost_eur", NUMBER, "The cost of the plan found, less its flexibility income.", "EUR"),
        Column("bound_eur", NUMBER, "No plan costs less; empty if nothing was proven.", "EUR", True),
        Column("gap", NUMBER, "The distance from the cost to the bound, as a share.", "", True),
        Column("seconds", NUMBER, "The time taken.", "s"),
    ),
    "shortfalls": _table(
        "Where the baseline misses a limit or a target.",
        _START,
        _MEMBER,
        _optional(_ASSET),
        Column("field", TEXT, "The field of the site file that gave way."),
        Column("amount", NUMBER, "By how much, in `unit`."),
        Column("unit", TEXT, "Such as `kWh` or `K`."),
        Column("forced", BOOLEAN, "True if the limit could not be met; false if giving way was cheaper."),
    ),
    "offers": _table(
        "The steps offered to the BSP.",
        _WINDOW,
        _DIRECTION,
        _SHAPE,
        Column("start", TIMESTAMP, "The start of the window, included."),
        Column("end", TIMESTAMP, "The end of the window, excluded."),
        _STEP,
        _PRICE,
        _ENERGY,
        _BLOCK,
        Column("exclusive_group", TEXT, "At most one window of a group may be accepted.", nullable=True),
    ),
    "receipts": _table(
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
