"""The day as it was paid for."""

from flexops.store.tables import columns
from flexops.store.tables.columns import boolean, integer, number, optional, table, text, timestamp


def _eur(name: str, meaning: str) -> columns.Column:
    return number(f"{name}_eur", meaning, "EUR")


_DELIVERED = number("delivered_kwh", "The part of it that was delivered.", "kWh")
_AWARDED = number("awarded_kwh", "Reserve awarded, in kW times hours.", "kWh")
_WITHHELD = number("withheld_kwh", "The part of it for which no bid stood.", "kWh")
_RETAIL = _eur("retail", "Paid to the retailer, less what it paid for energy fed in.")
_POOL = _eur("pool", "Paid to other members, less what they paid.")
_FEE = _eur("fee", "The pool's fee.")
_CHARGES = (
    optional(_eur("fixed", "The day's share of the monthly fee.")),
    optional(_eur("peak", "The day's share of the peak charge's floor, and all that it added beyond that.")),
)
_OWN = _eur("own_cost", "Wear, discomfort, fuel, and the costs of starting and running. None is billed.")
_IMBALANCE = _eur("imbalance", "Paid for deviation that is not delivery; negative if it earned.")
_POOL_GAIN = optional(
    _eur("pool_gain", "What the pool gave over being alone, with nothing sold. In whole cents.")
)
_AGGREGATOR = optional(_eur("aggregator", "The aggregator's part of the gain from selling."))
_EXCESS = number("excess_kwh", "Metered beyond an order, in its direction.", "kWh")
_STRAY = number("stray_kwh", "The size of the deviation under a bid that was not activated.", "kWh")

BASIS = optional(text("basis", "`live` is real money. `sandbox` and `replay` are simulated."))
INCOME_PARTS = (
    _eur("capacity", "Earned for reserve capacity."),
    _eur("reserve", "Earned for reserve energy."),
    _eur("curves", "Earned for curves."),
    _eur("penalty", "Charged for shortfalls and withheld capacity."),
)
GAIN = _eur(
    "gain",
    "The sum of the members' gains from selling: income and stored, less both extras and the aggregator.",
)
GAIN_PARTS = (
    optional(_eur("stored", "The sum of the members' `stored_eur`.")),
    optional(_eur("extra_own_cost", "Wear, discomfort and fuel beyond the reference's.")),
    optional(
        _eur("extra_energy", "Retail, fees and peak charges beyond the reference's, with the rounding.")
    ),
)
PROVISIONAL = boolean(
    "provisional",
    "True if a price, a reading or the reference rests on an estimate, if the market has yet to give an "
    "order or its price, or if an earlier day may still change what this one opened with.",
)

DEVIATION_TOTALS = (
    *map(optional, (_IMBALANCE, _STRAY, _EXCESS)),
    optional(integer("activated_quarters", "Quarter-hours with an order for a set power.")),
    optional(integer("on_target_quarters", "Those metered within 10 % or 0.5 kW of it.")),
)
"""A day's sums of the `quarter_hours` table."""

COMMUNITY_TOTALS = _POOL_GAIN, _AGGREGATOR
USAGE = (
    columns.MEMBER,
    columns.ASSET,
    text("type", "The asset's type."),
    optional(number("cycles", "What a battery or a car discharged, as a multiple of its capacity.")),
    integer("starts", "How often it began to run, or changed its direction."),
    number("running_hours", "How long it ran.", "h"),
)
USAGE_TOTALS = (
    optional(number("cycles", "The mean of the batteries' cycles; empty if there is no battery.")),
    optional(integer("starts", "The sum of the starts of all assets but PV and heat stores.")),
)

TABLES = {
    "delivery": table(
        "Each activation in each of its quarter-hours.",
        columns.START,
        text("product", "`curves` or `reserve`."),
        optional(columns.WINDOW),
        columns.DIRECTION,
        number(
            "called_kwh",
            "The energy activated; if the shape is free, the delivery plus an even part of any shortfall.",
            "kWh",
        ),
        _DELIVERED,
        number("price_eur_per_kwh", "A curve's clearing price, or reserve's premium.", "EUR/kWh"),
        _eur("income", "Earned for what was delivered."),
        _eur("penalty", "Charged for the rest."),
    ),
    "capacity": table(
        "Each reserve award in each of its quarter-hours.",
        columns.START,
        columns.DIRECTION,
        _AWARDED,
        _WITHHELD,
        number("price_eur_per_kwh", "The award's price for each kW and hour.", "EUR/kWh"),
        _eur("income", "Earned for what was bid."),
        _eur("penalty", "Charged for what was withheld."),
    ),
    "quarter_hours": table(
        "The meters against the baseline and the orders, in each quarter-hour that has a baseline.",
        columns.START,
        number("baseline_kw", "The baseline that stood.", "kW"),
        number("up_bid_kw", "The most that stood bid upward.", "kW"),
        number("down_bid_kw", "The most that stood bid downward.", "kW"),
        number("order_kw", "The change that was activated; positive is more consumption.", "kW"),
        number("change_kw", "Metered consumption less the baseline.", "kW"),
        number("delivered_kwh", "Credited to the activations.", "kWh"),
        _EXCESS,
        _STRAY,
        number("imbalance_kwh", "The change that is not delivery; positive is more consumption.", "kWh"),
        _IMBALANCE,
        optional(
            boolean(
                "on_target",
                "Whether the change is within 10 % or 0.5 kW of the order; "
                "empty with no order for a set power.",
            )
        ),
    ),
    "breaches": table(
        "The quarter-hours outside the activated windows in which `tolerance_kw` was exceeded.",
        columns.START,
        number(
            "deviation_kw", "Consumption above the day-ahead baseline, leaving out delivered reserve.", "kW"
        ),
        number("excess_kw", "How far that lies beyond the tolerance.", "kW"),
    ),
    "trades": table(
        "What each meter bought and sold in each quarter-hour, as metered.",
        columns.START,
        columns.MEMBER,
        number("buy_kw", "From the retailer.", "kW"),
        number("sell_kw", "To the retailer.", "kW"),
        number("pool_in_kw", "From other members.", "kW"),
        number("pool_out_kw", "To other members.", "kW"),
        _RETAIL,
        _POOL,
        _FEE,
    ),
    "bills": table(
        "Each member's bill for the day.",
        columns.MEMBER,
        _RETAIL,
        _POOL,
        _FEE,
        _eur("flexibility", "Its part of the income, plus `pool_credit_eur`, less `aggregator_eur`."),
        _eur("bill", "To pay, in whole cents: retail, pool, fee, fixed, peak and shared, less flexibility."),
        _OWN,
        _eur(
            "stored",
            "What its `holdings` and prepaid peak gained over the reference's, less uncovered driving.",
        ),
        _eur("reference", "The bill, in whole cents, and the own costs under the strategy `none`."),
        _eur("gain", "Reference and stored, less bill and own cost, in whole cents."),
        BASIS,
        *_CHARGES,
        _POOL_GAIN,
        _AGGREGATOR,
        optional(
            _eur("pool_credit", "Credited so that it is no worse off than alone; negative if it pays that.")
        ),
        optional(_eur("pool_owed", "A loss against being alone that the next days have yet to make good.")),
        optional(
            _eur("shared", "Its part of the bills of members that it owns; negative for what owners take.")
        ),
        optional(_eur("reference_bill", "What it would have paid with nothing sold, in whole cents.")),
        optional(_eur("alone_bill", "What it would have paid outside the pool too, in whole cents.")),
        *map(
            optional,
            (
                number("bought_kwh", "From the retailer.", "kWh"),
                number("sold_kwh", "To the retailer.", "kWh"),
                number("pool_in_kwh", "From other members.", "kWh"),
                number("pool_out_kwh", "To other members.", "kWh"),
                _eur("bought", "Paid to the retailer."),
                _eur("sold", "Received from the retailer."),
                _eur("pool_in", "Paid to other members."),
                _eur("pool_out", "Received from other members."),
                number("measured_share", "The share of its readings that came from its meter, from 0 to 1."),
                PROVISIONAL,
            ),
        ),
    ),
    "bill_parts": table(
        "What each part of a price that is a `sum` came to.",
        columns.MEMBER,
        text("side", "`buy` is paid to the retailer, and `sell` received from it."),
        integer("place", "The part's place in its sum, from 0."),
        text("part", "Its name, or `VAT`."),
        number("eur", "For the day, or from `start` until the next.", "EUR"),
        optional(timestamp("start", "The day's start, or a time at which the site changed within it.")),
    ),
    "peaks": table(
        "Each member's daily peaks up to this day, if it has a peak charge.",
        columns.MEMBER,
        columns.PEAK_DATE,
        columns.PEAK,
        number("reference_peak_kw", "The same without flexibility.", "kW"),
        optional(number("alone_peak_kw", "The same outside the pool too.", "kW")),
    ),
    "bill_changes": table(
        "Each bill that changed when its day was settled again.",
        timestamp("at", "When it was settled again."),
        columns.MEMBER,
        _eur("previous_bill", "To pay, until then."),
        _eur("bill", "To pay, from then."),
        _eur("previous_gain", "The gain, until then."),
        _eur("gain", "The gain, from then."),
        optional(text("reason", "What differed from the settlement before.")),
    ),
    "holdings": table(
        "What each asset held at the day's two midnights, with and without flexibility.",
        columns.MEMBER,
        columns.ASSET,
        text("variable", "`stored_kwh`, or another state variable such as `minutes_run`."),
        number("opening", "Its value when the day began."),
        number("closing", "Its value when the day ended."),
        number("reference_opening", "The reference's, when the day began."),
        number("reference_closing", "The reference's, when the day ended."),
        number("opening_price", "The closing price of the day before.", "EUR/unit"),
        number("closing_price", "What the next plan would give for one more.", "EUR/unit"),
        optional(number("alone_opening", "The reference's outside the pool, when the day began.")),
        optional(number("alone_closing", "The same when the day ended.")),
    ),
    "usage": table(
        "How hard each asset was worked, if it has `max_cycles_per_day` or cannot run at every power.", *USAGE
    ),
    "results": table(
        "The community's day in one row. It is written last, so a day that has it is wholly settled.",
        _RETAIL,
        _FEE,
        _OWN,
        *INCOME_PARTS,
        _eur("income", "Capacity, reserve and curves, less penalties and imbalance."),
        _eur("net_cost", "Retail, fees, peak charges, own costs and the aggregator's part, less income."),
        _eur(
            "billed",
            "The sum of the bills: retail, fees, peak charges and the aggregator, less income, to the cent.",
        ),
        GAIN,
        number("called_kwh", "The energy activated.", "kWh"),
        _DELIVERED,
        _AWARDED,
        _WITHHELD,
        optional(number("grid_co2_kg", "From energy bought; gas is not metered. Empty without `co2`.", "kg")),
        PROVISIONAL,
        *DEVIATION_TOTALS,
        *GAIN_PARTS,
        BASIS,
        *_CHARGES,
        *USAGE_TOTALS,
        *COMMUNITY_TOTALS,
        optional(text("currency", "The code of the site's `currency`; empty for EUR.")),
        optional(number("per_eur", "The day's rate: an amount in EUR times this is that in the currency.")),
    ),
}
