"""How a table is declared, and the columns that several share."""

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial


class ColumnType(StrEnum):
    TEXT = "text"
    NUMBER = "number"
    INTEGER = "integer"
    BOOLEAN = "boolean"
    TIMESTAMP = "timestamp"


@dataclass(frozen=True)
class Column:
    kind: ColumnType
    name: str
    meaning: str
    unit: str = ""
    nullable: bool = False


text, number, integer, boolean, timestamp = (partial(Column, kind) for kind in ColumnType)


@dataclass(frozen=True)
class TableSpec:
    meaning: str
    columns: tuple[Column, ...]


def table(meaning: str, *columns: Column) -> TableSpec:
    return TableSpec(meaning, columns)


def optional(column: Column) -> Column:
    return replace(column, nullable=True)


START = timestamp("start", "The start of the period.")
MEMBER = text("member", "The member's id.")
ASSET = text("asset", "The asset's id, unique within its member.")
WINDOW = text("window", "The window's id.")
STEP = integer("step", "The step of the curve, from 0.")
DIRECTION = text("direction", "`up` is less consumption or more generation; `down` is the reverse.")
SHAPE = text("shape", "`flat` is a block of constant power; `free` is the window's total.")
PRICE = number("price_eur_per_kwh", "The price from which the step is the best choice.", "EUR/kWh")
ENERGY = number("energy_kwh", "The flexibility at this step, in total.", "kWh")
BLOCK = optional(number("power_kw", "The power of the block; empty unless the shape is flat.", "kW"))
NET = number("net_kw", "The community's net consumption.", "kW")
POWER = number("power_kw", "Electric power; positive is consumption.", "kW")
SETPOINT = optional(
    number(
        "setpoint_kw",
        "The power to hold, or the heat of a boiler or a store; below 0, a room cools. Empty lets PV run.",
        "kW",
    )
)
OWN_COST = number("own_cost_eur", "Wear, discomfort and fuel, which no retailer bills.", "EUR")
STORED = optional(
    number(
        "stored_kwh", "Held at the period's end; for a water heater or a room, the heat above 0 °C.", "kWh"
    )
)
PEAK_DATE = text("date", "A day of this month or the last, as YYYY-MM-DD.")
PEAK = number("peak_kw", "That day's highest mean import, in the times that count.", "kW")
SERIES = text("series", "The series' name in the site file.")
FILE = optional(text("file", "The file that the value came from."))
LINE = optional(integer("line", "Its line there; for Parquet, its row."))
OTHER_STATE = optional(
    text("other_state", "Any other state variables as JSON, such as an appliance's `minutes_run`.")
)
