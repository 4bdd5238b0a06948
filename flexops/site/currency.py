"""The currency in which a site's tariffs and pool are written. Plans and tables stay in EUR."""

import math
import re
from typing import Annotated, Self

from pydantic import AfterValidator, model_validator

from flexops.core.fields import FieldError, Quantity, Role, Section, Series

EUR = "EUR"
IN_CURRENCY = (Role.BUY, Role.SELL, Role.GAS, Role.POOL_PRICE, Role.POOL_FEE)
IN_EUR = (Role.CAPACITY_PRICE, Role.REFERENCE_PRICE, Role.BALANCING_PRICE)

_ROUGH_RATES = {
    **{"DKK": 7.5, "SEK": 11, "NOK": 11, "ISK": 150, "PLN": 4.3, "CZK": 25, "HUF": 400, "RON": 5},
    **{"RSD": 117, "UAH": 45, "GBP": 0.85, "CHF": 1, "USD": 1.1, "JPY": 160},
}
"""Only to tell a slip from a rate. No amount is converted with them."""
_MOST_DRIFT = 10
_ANY_RATE = 1e-3, 1e7


def _code(given: str) -> str:
    if not re.fullmatch(r"[A-Za-z]{3}", given):
        raise ValueError(f"is {given}, but it must be the currency's three letters, like DKK.")
    return given.upper()


class Currency(Section):
    """What tariffs, the pool and statements are in. Bids, reserve prices and `_eur` fields stay in EUR."""

    code: Annotated[str, AfterValidator(_code)]
    """Its three letters, such as `DKK`."""
    per_eur: Annotated[Quantity, Role.EXCHANGE_RATE]
    """How much of it one euro buys: a number, or one series, whose value at noon holds for the local day."""

    @model_validator(mode="after")
    def _has_a_rate(self) -> Self:
        rate, (low, high) = self.per_eur, self.plausible
        if self.code == EUR and rate != 1:
            raise FieldError("must be 1 for EUR. Name the other currency, or leave currency out.", "per_eur")
        if isinstance(rate, float):
            if not low <= rate <= high:
                raise FieldError(f"is {self.why_implausible(rate)}.", "per_eur")
        elif type(rate) is not Series or rate.scale <= 0:
            raise FieldError("must be a number or one series, with a scale above 0.", "per_eur")
        return self

    @property
    def rough_rate(self) -> float:
        """For limits that are set before any series is read. Infinite if there is nothing to go by."""
        return self.per_eur if isinstance(self.per_eur, float) else _ROUGH_RATES.get(self.code, math.inf)

    @property
    def plausible(self) -> tuple[float, float]:
        usual = _ROUGH_RATES.get(self.code)
        return (usual / _MOST_DRIFT, usual * _MOST_DRIFT) if usual else _ANY_RATE

    def why_implausible(self, rate: float) -> str:
        """The rate, what is wrong with it and, after a semicolon, the mend."""
        (low, high), usual = self.plausible, _ROUGH_RATES.get(self.code)
        cause = f"{rate:g}, but one euro buys {f'roughly {usual:g}' if usual else 'more'} {self.code}"
        if usual and rate and low <= 1 / rate <= high:
            return f"{cause}; it seems inverted, so give {1 / rate:.5g}"
        if usual and low <= rate / 100 <= high:
            mend = (
                "give the series scale: 0.01" if isinstance(self.per_eur, Series) else f"give {rate / 100:g}"
            )
            return f"{cause}; it seems to be for 100 euros, so {mend}"
        return f"{cause}; correct it" if usual or rate < low else f"{rate:g}, which is no rate; correct it"
