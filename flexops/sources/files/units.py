"""The units that files state, and what turns each into the product's own."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple


class Unit(NamedTuple):
    name: str
    factor: float = 1
    per_hour: bool = False
    """Energy in a row, which becomes power when divided by the row's hours."""


_SIZES = {"": 0.001, "k": 1, "m": 1000, "g": 1e6}
_SPANS = {"h": 60, "1h": 60, "hour": 60, **{f"{n}min": n for n in (1, 5, 10, 15, 30, 60)}}
_UNITS = {
    **{f"{prefix}w": Unit("kW", size) for prefix, size in _SIZES.items()},
    **{f"{prefix}wh": Unit("kW", size, per_hour=True) for prefix, size in _SIZES.items()},
    **{
        f"{prefix}wh/{span}": Unit("kW", size * 60 / minutes)
        for prefix, size in _SIZES.items()
        for span, minutes in _SPANS.items()
    },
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
_OPEN, _CLOSE = r"\[(\uff08\uff3b\u3010", r"\])\uff09\uff3d\u3011"
_BRACKETED = re.compile(rf"[{_OPEN}]([^{_OPEN}{_CLOSE}]{{1,20}})[{_CLOSE}]")
_LONGEST = 300
_EITHER = " or "
_PER = r"(?:[ _]per[ _]| ?/ ?)"
_WATTS = r"(?:kilo|mega)?watts?(?:[ _-]?(?:hours?|stunden?))?"
_WORD = re.compile(
    rf"(?<![^\W_])(?:{_MONEY}(?:{_PER}|[ _])(?=[km]w))?(?:{_WATTS}|[kmg]?wh?)(?:{_PER}(?:\d+ ?min|1?h|hour))?"
    r"(?![^\W_]| ?/|[ _-](?:h|per|pro|par|m2|meter)(?![a-z]))",
    re.I,
)
_POWER = (
    r"power|energ(?:y|ie|i|ia|ía)|load|consum\w{0,5}|consommation|demand|usage|production|generation|import|export"
    r"|leistung|verbrauch|bezug|einspeisung|erzeugung|vermogen|verbruik|puissance|poten[czt]\w{1,2}|effekt|teho"
)
_BEFORE_UNIT = re.compile(
    rf"(?:{_POWER}|(?<![a-z])(?:value|wert|valeur|valor|units?|einheit|in|en|em))[\W_]+$", re.I
)
_OTHER_QUANTITY = re.compile(
    r"temper|(?<![a-z])(?:temp|soc|volts?|voltage)(?![a-z])|spannung|freq|humid|irradia|co2|[%°]", re.I
)
_LETTER = re.compile(r"(?<![^\W_])[a-z](?![^\W_]|/)", re.I)
_POSSIBLE = re.compile(r"(?<![^\W\d_])(?<!/)(?:[kmg]?wh|[mg]?w|watts?)(?![^\W_]|/)", re.I)
_NUMBER = r"(?<![\w.:/-])(?!(?:19|20)\d\d\b)\d+(?:[.,]\d+)*"
# A title's `Contracted power: 6.9 kW` or `Total (kWh);345` is about that number, not about the columns.
_FIGURE = re.compile(
    rf"{_NUMBER}[ ;,\t|]*(?:[^\s;,|\d]+/)?[kmg]?(?:w|va)\w{{0,2}}\b"
    rf"|[^;,\t|:=]*[:=;,\t|]+ *{_NUMBER} *(?=$|[;,\t|])",
    re.I,
)
_LIKE_UNIT = re.compile(
    r"[kmg]wh(?![a-z])|(?<![a-z])(?:[mg]w|kw(?=[ _]?[/h])|[km]va(?:rh?|h)?"
    r"|[kmg]j|(?:kilo|mega)watt\w*)(?![a-z])|вт\b|° ?f\b"
    r"|[\[(] ?(?:wh|w(?! ?/)|watts?|twh?|va|btu|therms?|deg ?f|kelvin|ct|cents?|[\d.,]+ ?kw)(?![a-z])",
    re.I,
)
# The size of the equipment, as in `battery_10kwh_soc`, or an emission factor.
_NO_UNIT = re.compile(r"(?<![\[(\d.,x])\d[\d.,]* ?[km]wh?(?![a-z\])])|.*co2.*", re.I)
_PRICE = re.compile(
    r"(?<![a-z])(prices?|prix|pre[çc]i?o|tariffs?|costs?|spot|buy|sell|fee|co2|sek|nok|dkk)(?![a-z])"
    r"|(?<![a-z])(eur|euros?|ct|cents?|usd|gbp|chf|pln|czk|huf|[öø]re)(?![a-z])|[€$£]|preis|prijs|hinta",
    re.I,
)


@lru_cache(maxsize=256)
def unit_named(text: str) -> Unit | None:
    # A milliwatt is no megawatt.
    if (text := unicodedata.normalize("NFKC", text).strip()).startswith("mW"):
        return None
    key = re.sub(r"(?:(k)ilo|(m)ega)?watts?", r"\1\2w", text.lower())
    key = re.sub(r"w(?:[·⋅*.-]h|[ _-]?(?:hours?|stunden?))", "wh", key)
    key = re.sub(r"[ _]per[ _]|_|\s*/\s*|(?<=[a-z€]) (?=[km]wh)", "/", key).replace(" ", "")
    key = re.sub(r"^(euros?|€)/", "eur/", re.sub(r"^((euro?)?cents?|snt|c)/", "ct/", key))
    return _UNITS.get(key)


def split_heading(heading: str, lettered: Collection[str] = ()) -> tuple[str, str]:
    """The series' name and its stated unit, if any: `load` and `kWh` for `load [kWh]`.

    A unit may stand anywhere, but only one in brackets is no part of the name.
    """
    if len(heading) > _LONGEST:
        return heading, ""
    stated = list(_units_in(_without_letters(heading, lettered)))
    named = set(map(unit_named, stated)) - {None}
    for match in reversed(list(_BRACKETED.finditer(heading))):
        if unit_named(match[1]) in named:
            name = f"{heading[: match.start()].rstrip(' _')}{heading[match.end() :]}".strip()
            return name or heading, agreed(stated)
    return heading, agreed(stated)


def agreed(stated: Iterable[str]) -> str:
    """The one unit that all of these are, or else a text that names them and is no unit."""
    return _EITHER.join({unit_named(text) or text: text for text in stated if text}.values())


def is_disputed(stated: str) -> bool:
    return _EITHER in stated


def lettered_forms(headings: Iterable[str]) -> set[str]:
    """Beside `pv_e`, `pv_w` faces west. So each heading with a blank for a letter that can be no unit."""
    return {
        _blanked(match)
        for heading in headings
        for match in _LETTER.finditer(_plain(heading[:_LONGEST]))
        if match[0].lower() not in "wvacfk"
    }


def fits(unit: str, heading: str) -> bool:
    """Whether a unit that is stated for a whole table can be that of this series."""
    known = unit_named(unit)
    if known and known.name == "°C":
        return kind_of(heading) in ("other", None)
    is_price = known.name != "kW" if known else kind_of(unit) == "price"
    return kind_of(heading) in ("price" if is_price else "power", None)


def kind_of(heading: str) -> str | None:
    """`price`, `power` or `other`, if its words show it."""
    text = _plain(heading[:_LONGEST])
    if _OTHER_QUANTITY.search(text):
        return "other"
    return "price" if _PRICE.search(text) else "power" if re.search(_POWER, text, re.I) else None


def title_units(title: str) -> list[str]:
    """Those that it states for the table. One that is not understood comes with the words around it."""
    lines = (_FIGURE.sub(";", line[:_LONGEST].replace('"', "")) for line in title.split("\n"))
    clauses = {clause.strip(): None for line in lines for clause in re.split(r"[;,\t|]| and ", line)}
    found = []
    for clause in clauses:
        # MW may as well be somebody's initials.
        is_unknown = seems_to_state_unit(re.sub(r"(?<!/)\b[MG]W\b", "", clause))
        found += list(_units_in(clause)) or [clause] * is_unknown
    # `Unit;W` is cut in two above.
    return found + re.findall(r"(?im)^\W*(?:units?|einheit)\W+(w|wh|[kmg]w)\W*$", title)


def possible_unit(text: str, lettered: Collection[str] = ()) -> str | None:
    """A word that would change the numbers if it were their unit."""
    match = _POSSIBLE.search(_without_letters(text, lettered))
    return match[0] if match else None


def _units_in(text: str) -> Iterator[str]:
    text = _plain(text)
    bracketed = [match[1] for match in _BRACKETED.finditer(text) if unit_named(match[1])]
    text = _BRACKETED.sub(lambda match: " " if unit_named(match[1]) else match[0], text)
    words = [match[0] for match in _WORD.finditer(text) if _is_unit(match, alone=not bracketed)]
    for stated in words + bracketed:
        # `price (kWh)` is not energy, and does not say whether it is in euros or cents.
        if (unit := unit_named(stated)) and not (unit.name == "kW" and _PRICE.search(text)):
            yield stated


def _is_unit(match: re.Match[str], alone: bool) -> bool:
    """Without brackets, `pv_w` may face west, `h1_wh` may heat water and `mw_load` may be Mary's."""
    word, before, after = match[0], match.string[: match.start()], match.string[match.end() :]
    is_last = alone and not after
    if re.match(r"c[ _](?!per)", word, re.I):
        return bool(_PRICE.search(before))
    if _BEFORE_UNIT.search(before):
        # `load_w_pv` is a load with PV.
        return word != "w" or not re.search(r"[a-z]{2}", after, re.I)
    if re.search(r"(?:/|(?<![a-z])(?:per|pro|par)[ _])$", before, re.I):
        return False
    # After a number it may be a size, as in `battery 10 kWh charge`.
    if re.search(r"(?<![^\W_])\d+[ _]$", before) and not is_last:
        return False
    if word.lower() in ("kw", "mw"):
        return is_last or word == "kW"
    return word == "Wh" or word.lower() not in ("w", "wh", "gw", "watt", "watts")


def _without_letters(heading: str, lettered: Collection[str]) -> str:
    return _LETTER.sub(lambda match: "x" if _blanked(match) in lettered else match[0], _plain(heading))


def _blanked(letter: re.Match[str]) -> str:
    return f"{letter.string[: letter.start()]}?{letter.string[letter.end() :]}".lower()


def seems_to_state_unit(text: str) -> bool:
    """Of power, energy or price: one that would make the numbers wrong if it were passed over."""
    return bool(_LIKE_UNIT.search(_NO_UNIT.sub("", _plain(text[:_LONGEST]))))


@lru_cache(maxsize=20_000)
def _plain(heading: str) -> str:
    """With ordinary characters, `kW·h` as `kWh`, and the words of `loadKWh` and `PowerW` apart."""
    heading = re.sub(r"(?<=[Ww])[·⋅*](?=h)", "", unicodedata.normalize("NFKC", heading))
    heading = re.sub(r"(?:(?<=[a-z])(?<![kmg])|(?<=ng))(?=Wh?(?![a-z])|Watt)", " ", heading)
    return re.sub(r"(?<=[a-z])(?=[A-Z])(?!W|VA)", " ", heading)
