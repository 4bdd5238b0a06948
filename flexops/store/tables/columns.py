"""How a table is declared, and the columns that several share."""

from dataclasses import dataclass, replace
from enum import StrEnum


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
class TableSpec:
    meaning: str
    columns: tuple[Column, ...]


def table(meaning: str, *columns: Column) -> TableSpec:
    return TableSpec(meaning, columns)


def optional(column: Column) -> Column:
    return replace(column, nullable=True)


START = Column("start", TIMESTAMP, "The start of the period.")
MEMBER = Column("member", TEXT, "The member's id.")
ASSET = Column("asset", TEXT, "The asset's id, unique within its member.")
WINDOW = Column("window", TEXT, "The window's id.")
STEP = Column("step", INTEGER, "The step of the curve, from 0.")
DIRECTION = Column("direction", TEXT, "`up` is less consumption or more generation; `down` is the reverse.")
SHAPE = Column("shape", TEXT, "`flat` is a block of constant power; `free` is the window's total.")
PRICE = Column("price_eur_per_kwh", NUMBER, "The price from which the step is the best choice.", "EUR/kWh")
ENERGY = Column("energy_kwh", NUMBER, "The flexibility at this step, in total.", "kWh")
BLOCK = Column("power_kw", NUMBER, "The power of the block; empty unless the shape is flat.", "kW", True)
NET = Column("net_kw", NUMBER, "The community's net consumption.", "kW")
POWER = Column("power_kw", NUMBER, "Electric power; positive is consumption.", "kW")
SETPOINT = Column(
    "setpoint_kw",
    NUMBER,
    "The power to hold, or a boiler's heat; below 0, a room cools. Empty lets PV run freely.",
    "kW",
    True,
)
OWN_COST = Column("own_cost_eur", NUMBER, "Wear, discomfort and fuel, which no retailer bills.", "EUR")
STORED = Column(
    "stored_kwh",
    NUMBER,
    "Held at the period's end; for a water heater or a room, the heat above 0 °C.",
    "kWh",
    True,
)
PEAK_DATE = Column("date", TEXT, "A day of this month or the last, as YYYY-MM-DD.")
PEAK = Column("peak_kw", NUMBER, "That day's highest mean import, in the times that count.", "kW")
SERIES = Column("series", TEXT, "The series' name in the site file.")
FILE = Column("file", TEXT, "The file that the value came from.", nullable=True)
LINE = Column("line", INTEGER, "Its line there; for Parquet, its row.", nullable=True)
OTHER_STATE = Column(
    "other_state",
    TEXT,
    "Any other state variables as JSON, such as an appliance's `minutes_run`.",
    nullable=True,
)
