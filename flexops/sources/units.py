"""The units that files state, and what turns each into the product's own."""

import re
from typing import NamedTuple


class Unit(NamedTuple):
    name: str
    factor: float = 1
    per_hour: bool = False
    """Energy in a row, which becomes power when divided by the row's hours."""


_SIZES = {"": 0.001, "k": 1, "m": 1000, "g": 1e6}
_UNITS = {
    **{f"{prefix}w": Unit("kW", size) for prefix, size in _SIZES.items()},
    **{f"{prefix}wh": Unit("kW", size, per_hour=True) for prefix, size in _SIZES.items()},
    "kwh/h": Unit("kW"),
    "mwh/h": Unit("kW", 1000),
    "eur/kwh": Unit("EUR/kWh"),
    "eur/mwh": Unit("EUR/kWh", 0.001),
    "ct/kwh": Unit("EUR/kWh", 0.01),
    "eur/kw/h": Unit("EUR/kW/h"),
    "eur/mw/h": Unit("EUR/kW/h", 0.001),
    "eur/mw": Unit("EUR/kW/h", 0.001),
    "°c": Unit("°C"),
    "degc": Unit("°C"),
}
CHOICES = "W, kW, MW, Wh, kWh, MWh, EUR/kWh, EUR/MWh, ct/kWh, EUR/MW/h or °C"
_MONEY = r"(?:euros?|eur|€|(?:euro?)?cents?|ct|snt|c)"
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_BRACKETED = re.compile(r"(.*)[\[(]([^\[\]()]{1,20})[\])](.*)")
# Without brackets, `pv_w` may face west and `h1_wh` may heat water.
_SUFFIX = re.compile(rf"(?:.*?[\s_])??({_MONEY}(?:[ _]per[ _]|[ _/])[km]wh|[km]wh?)", re.I)
_PRICE = re.compile(
    r"(?<![a-z])(prices?|prix|pre[çc]i?o|tariffs?|costs?|spot|buy|sell|fee|co2|per|sek|nok|dkk)(?![a-z])"
    r"|preis|prijs|hinta",
    re.I,
)


def unit_named(text: str) -> Unit | None:
    key = re.sub(r"[ _]per[ _]|_|\s*/\s*", "/", text.strip().lower()).replace(" ", "")
    key = re.sub(r"^(euros?|€)/", "eur/", re.sub(r"^((euro?)?cents?|snt|c)/", "ct/", key))
    return _UNITS.get(key)


def split_heading(heading: str) -> tuple[str, str]:
    """The series' name and its stated unit, if any: `load` and `kWh` for `load [kWh]`."""
    if len(heading) > 300:
        return heading, ""
    name, stated = heading, ""
    if (match := _BRACKETED.fullmatch(heading.translate(_WIDE_BRACKETS))) and unit_named(match[2]):
        name, stated = f"{match[1].rstrip(' _')}{match[3]}".strip() or heading, match[2]
    elif match := _SUFFIX.fullmatch(heading):
        stated = match[1]
    unit = unit_named(stated)
    # `price (kWh)` is not energy, and does not say whether it is in euros or cents.
    if not unit or (unit.name == "kW" and _PRICE.search(name)):
        return heading, ""
    return name, stated
