"""The day as it was paid for."""

from flexops.store.tables.columns import (
    ASSET,
    BOOLEAN,
    DIRECTION,
    INTEGER,
    MEMBER,
    NUMBER,
    PEAK,
    PEAK_DATE,
    START,
    TEXT,
    TIMESTAMP,
    WINDOW,
    Column,
    TableSpec,
    optional,
    table,
)


def _eur(name: str, meaning: str) -> Column:
    return Column(f"{name}_eur", NUMBER, meaning, "EUR")


_DELIVERED = Column("delivered_kwh", NUMBER, "The part of it that was delivered.", "kWh")
_AWARDED = Column("awarded_kwh", NUMBER, "Reserve awarded, in kW times hours.", "kWh")
_WITHHELD = Column("withheld_kwh", NUMBER, "The part of it for which no bid stood.", "kWh")
_RETAIL = _eur("retail", "Paid to the retailer, less what it paid for energy fed in.")
_POOL = _eur("pool", "Paid to other members, less what they paid.")
_FEE = _eur("fee", "The pool's fee.")
_CHARGES = (
    optional(_eur("fixed", "The day's share of the monthly fee.")),
    optional(_eur("peak", "The day's share of the peak charge's floor, and all that it added beyond that.")),
)
_OWN = _eur("own_cost", "Wear, discomfort and fuel, which are not billed.")
_IMBALANCE = _eur("imbalance", "Paid for deviation that is not delivery; negative if it earned.")
_EXCESS = Column("excess_kwh", NUMBER, "Metered beyond an order, in its direction.", "kWh")
_STRAY = Column("stray_kwh", NUMBER, "The size of the deviation under a bid that was not activated.", "kWh")

BASIS = Column(
    "basis",
    TEXT,
    "`live` is real money. `sandbox` and `replay` are simulated.",
    nullable=True,
)
INCOME_PARTS = (
    _eur("capacity", "Earned for reserve capacity."),
    _eur("reserve", "Earned for reserve energy."),
    _eur("curves", "Earned for curves."),
    _eur("penalty", "Charged for shortfalls and withheld capacity."),
)
GAIN = _eur("gain", "The sum of the members' gains over the reference: income and stored, less both extras.")
GAIN_PARTS = (
    optional(_eur("stored", "The sum of the members' `stored_eur`.")),
    optional(_eur("extra_own_cost", "Wear, discomfort and fuel beyond the reference's.")),
    optional(
        _eur("extra_energy", "Retail, fees and peak charges beyond the reference's, with the rounding.")
    ),
)
PROVISIONAL = Column(
    "provisional",
    BOOLEAN,
    "True if a price, a reading or the reference rests on a forecast, or the market has yet to give an order "
    "or its price.",
)

DEVIATION_TOTALS = (
    *map(optional, (_IMBALANCE, _STRAY, _EXCESS)),
    Column("activated_quarters", INTEGER, "Quarter-hours with an order for a set power.", nullable=True),
    Column("on_target_quarters", INTEGER, "Those metered within 10 % or 0.5 kW of it.", nullable=True),
)
"""A day's sums of the `quarter_hours` table."""

TABLES: dict[str, TableSpec] = {
    "delivery": table(
        "Each activation in each of its quarter-hours.",
        START,
        Column("product", TEXT, "`curves` or `reserve`."),
        optional(WINDOW),
        DIRECTION,
        Column(
            "called_kwh",
            NUMBER,
            "The energy activated; if the shape is free, the delivery plus an even part of any shortfall.",
            "kWh",
        ),
        _DELIVERED,
        Column("price_eur_per_kwh", NUMBER, "A curve's clearing price, or reserve's premium.", "EUR/kWh"),
        _eur("income", "Earned for what was delivered."),
        _eur("penalty", "Charged for the rest."),
    ),
    "capacity": table(
        "Each reserve award in each of its quarter-hours.",
        START,
        DIRECTION,
        _AWARDED,
        _WITHHELD,
        Column("price_eur_per_kwh", NUMBER, "The award's price for each kW and hour.", "EUR/kWh"),
        _eur("income", "Earned for what was bid."),
        _eur("penalty", "Charged for what was withheld."),
    ),
    "quarter_hours": table(
        "The meters against the baseline and the orders, in each quarter-hour that has a baseline.",
        START,
        Column("baseline_kw", NUMBER, "The baseline that stood.", "kW"),
        Column("up_bid_kw", NUMBER, "The most that stood bid upward.", "kW"),
        Column("down_bid_kw", NUMBER, "The most that stood bid downward.", "kW"),
        Column("order_kw", NUMBER, "The change that was activated; positive is more consumption.", "kW"),
        Column("change_kw", NUMBER, "Metered consumption less the baseline.", "kW"),
        Column("delivered_kwh", NUMBER, "Credited to the activations.", "kWh"),
        _EXCESS,
        _STRAY,
        Column(
            "imbalance_kwh", NUMBER, "The change that is not delivery; positive is more consumption.", "kWh"
        ),
        _IMBALANCE,
        Column(
            "on_target",
            BOOLEAN,
            "Whether the change is within 10 % or 0.5 kW of the order; empty with no order for a set power.",
            nullable=True,
        ),
    ),
    "breaches": table(
        "The quarter-hours outside the activated windows in which `tolerance_kw` was exceeded.",
        START,
        Column(
            "deviation_kw",
            NUMBER,
            "Consumption above the day-ahead baseline, leaving out delivered reserve.",
            "kW",
        ),
        Column("excess_kw", NUMBER, "How far that lies beyond the tolerance.", "kW"),
    ),
    "trades": table(
        "What each meter bought and sold in each quarter-hour, as metered.",
        START,
        MEMBER,
        Column("buy_kw", NUMBER, "From the retailer.", "kW"),
        Column("sell_kw", NUMBER, "To the retailer.", "kW"),
        Column("pool_in_kw", NUMBER, "From other members.", "kW"),
        Column("pool_out_kw", NUMBER, "To other members.", "kW"),
        _RETAIL,
        _POOL,
        _FEE,
    ),
    "bills": table(
        "Each member's bill for the day.",
        MEMBER,
        _RETAIL,
        _POOL,
        _FEE,
        _eur("flexibility", "Credited from the flexibility result; negative if charged."),
        _eur("bill", "To pay, in whole cents: retail, pool, fee, fixed and peak, less flexibility."),
        _OWN,
        _eur(
            "stored",
            "What its `holdings` and prepaid peak gained over the reference's, less uncovered driving.",
        ),
        _eur("reference", "The bill, in whole cents, and the own costs under the strategy `none`."),
        _eur("gain", "Reference and stored, less bill and own cost, in whole cents."),
        BASIS,
        *_CHARGES,
    ),
    "bill_parts": table(
        "What each part of a price that is a `sum` came to.",
        MEMBER,
        Column("side", TEXT, "`buy` is paid to the retailer, and `sell` received from it."),
        Column("place", INTEGER, "The part's place in its sum, from 0."),
        Column("part", TEXT, "Its name, or `VAT`."),
        Column("eur", NUMBER, "For the day.", "EUR"),
    ),
    "peaks": table(
        "Each member's daily peaks up to this day, if it has a peak charge.",
        MEMBER,
        PEAK_DATE,
        PEAK,
        Column("reference_peak_kw", NUMBER, "The same without flexibility.", "kW"),
    ),
    "bill_changes": table(
        "Each bill that changed when its day was settled again.",
        Column("at", TIMESTAMP, "When it was settled again."),
        MEMBER,
        _eur("previous_bill", "To pay, until then."),
        _eur("bill", "To pay, from then."),
        _eur("previous_gain", "The gain, until then."),
        _eur("gain", "The gain, from then."),
        Column("reason", TEXT, "What differed from the settlement before.", nullable=True),
    ),
    "holdings": table(
        "What each asset held at the day's two midnights, with and without flexibility.",
        MEMBER,
        ASSET,
        Column("variable", TEXT, "`stored_kwh`, or another state variable such as `minutes_run`."),
        Column("opening", NUMBER, "Its value when the day began."),
        Column("closing", NUMBER, "Its value when the day ended."),
        Column("reference_opening", NUMBER, "The reference's, when the day began."),
        Column("reference_closing", NUMBER, "The reference's, when the day ended."),
        Column("opening_price", NUMBER, "The closing price of the day before.", "EUR/unit"),
        Column("closing_price", NUMBER, "The cost of replacing it, at the day's mean prices.", "EUR/unit"),
    ),
    "results": table(
        "The community's day in one row. It is written last, so a day that has it is wholly settled.",
        _RETAIL,
        _FEE,
        _OWN,
        *INCOME_PARTS,
        _eur("income", "Capacity, reserve and curves, less penalties and imbalance."),
        _eur("net_cost", "Retail, fees, peak charges and own costs, less income."),
        _eur("billed", "The sum of the bills: retail, fees and peak charges less income, to the cent."),
        GAIN,
        Column("called_kwh", NUMBER, "The energy activated.", "kWh"),
        _DELIVERED,
        _AWARDED,
        _WITHHELD,
        Column(
            "grid_co2_kg", NUMBER, "From energy bought; gas is not metered. Empty without `co2`.", "kg", True
        ),
        PROVISIONAL,
        *DEVIATION_TOTALS,
        *GAIN_PARTS,
        BASIS,
        *_CHARGES,
    ),
}
