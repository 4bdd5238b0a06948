"""The units that files state, and what turns each into the product's own."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from functools import cache, lru_cache
from typing import NamedTuple


class Unit(NamedTuple):
    name: str
    factor: float = 1
    per_hour: bool = False
    """Energy in a row, which becomes power when divided by the row's hours."""


_SIZES = {"": 0.001, "k": 1, "m": 1000, "g": 1e6}
_SPANS = {
    **dict.fromkeys(("h", "1h", "hour"), 60),
    **dict.fromkeys(("qh", "quarter-hour", "quarterhour", "viertelstunde", "kwartier"), 15),
    **{f"{n}min": n for n in (1, 5, 10, 15, 30, 60)},
}
_UNITS = {
    **{f"{prefix}w": Unit("kW", size) for prefix, size in _SIZES.items()},
    **{
        f"{prefix}wh{row}": Unit("kW", size, per_hour=True)
        for prefix, size in _SIZES.items()
        for row in ("", "/interval", "/intervall", "/period")
    },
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
MAYBE_EUR = "?"
"""The unit of a series that has none, under a title that mentions euros."""
CHOICES = "W, kW, MW, Wh, kWh, MWh, EUR/kWh, EUR/MWh, ct/kWh, EUR/MW/h or °C"
_MONEY = r"(?:euros?|eur|€|(?:euro?)?cents?|ct|snt|c)"
_OPEN, _CLOSE = r"\[(\uff08\uff3b\u3010", r"\])\uff09\uff3d\u3011"
_BRACKETED = re.compile(rf"[{_OPEN}]([^{_OPEN}{_CLOSE}]{{1,20}})[{_CLOSE}]")
_LONGEST = 300
_EITHER = " or "
_PER = r"(?:[ _](?:per|pro|par)[ _]| ?/ ?)"
_WATTS = r"(?:kilo|mega)?watts?(?:[ _-]?(?:hours?|stunden?))?"
_CROWNS = r"kron(?:er|or|e|a)|kr\.?", "øre|öre|oere|ore"
_SPELLINGS = {
    **dict.fromkeys(("DKK", "NOK", "SEK", "ISK"), _CROWNS),
    "CHF": (r"fr\.?", r"rappen|rp\.?"),
    "CZK": ("kč", ""),
    "GBP": ("£", "pence|p"),
    "HUF": ("ft", ""),
    "PLN": ("zł", "gr"),
    "RON": ("lei", "bani"),
    "USD": (r"\$", "¢"),
}
"""Of a currency and of its hundredth, beside its code. They are units only on a site with that `currency`."""
_POWER = (
    r"power|energ(?:y|ie|i|ia|ía)|load|consum(?:ption|ed|[a-z])?|consommation|demand|usage|production|generation"
    r"|import|export|leistung|verbrauch|bezug|einspeisung|erzeugung|vermogen|verbruik|puissance"
    r"|poten[czt]\w{1,2}|effekt|teho|kulutus|forbru[gk]"
)
_VALUE = r"(?<![a-z])(?:values?|werte?|valeurs?|valor[ei]?s?|unit[sé]?|einheit)"
_BEFORE_UNIT = re.compile(rf"(?:{_POWER}|{_VALUE}|(?<![a-z])(?:in|en|em))[\W_]+$", re.I)
_OTHER_QUANTITY = re.compile(
    r"temper|(?<![a-z])(?:temp|soc|volts?|voltage)(?![a-z])|spannung|freq|humid|irradia|co2|[%°]", re.I
)
_LETTER = re.compile(r"(?<![^\W_])[a-z](?![^\W_]|/)", re.I)
_POSSIBLE = re.compile(
    rf"(?:(?<![^\W\d_])(?<!/)|{_POWER}|(?<=[a-z])(?<![kmg])(?=wh|watt))"
    r"((?:[kmg][ _]?)?wh|[mg]?w|watts?)(?![^\W_]|/)",
    re.I,
)
# A number that names something, as in `Meter 2`, `1.8.0` or a date, is no amount.
_NAMING_NUMBER = re.compile(
    r"(?<![^\W_])(?:(?:meter|z(?:ä|ae)hl[a-z]+|tariff?|phase|channel|[^\W_]*nummer|nr|id)[\W_]{0,3}[a-z]?\d+"
    r"|(?:\d-\d:)?\d{1,4}([-./])\d\d?\1\d{1,4})(?![^\W_]|[.,]\d)",
    re.I,
)
_TIME = re.compile(
    r"\d\d?:\d\d|\d+[ -]?min|20\d\d(?= in )"
    r"|(?:\d\d?\.? )?\b(?:jan|feb|m[aä][riy]|apr|ju[nl]|aug|sep|o[ck]t|nov|de[cz])[a-z]* 20\d\d",
    re.I,
)
_AMOUNT = re.compile(r"(?<![^\W_])\d|total|gesamt|summe|annu|year|jahr|month|monat|peak|max|contract", re.I)
_NUMBER_AND_WORD = re.compile(r'((?<!\w)(?!20\d\d\b)\d[\d.,]{0,20}[ ;,\t|]?)?([^\s\d;,|:"()\[\]]{1,40})')
_ASIDE = re.compile(r"\(([^()]*)\)")
_SUBJECT = rf"(?:{_POWER}|{_VALUE}|\buse\b|price|preis|prij[sz]|prix)"
_SAYS_IN = re.compile(rf"(?:^\W*in |{_SUBJECT}[^;,\t|]{{0,40}}(?: (?:in|en|em|i) |[\[(]))$", re.I)
_SAYS_IS = re.compile(rf"(?:^\W*|{_SUBJECT}\w*\W+)$", re.I)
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


def _money(currency: str) -> str:
    whole, hundredth = _SPELLINGS.get(currency, ("", ""))
    return rf"(?:(?P<whole>{currency}|{whole or currency})|{hundredth or currency})(?: pr\.?)?"


@cache
def _word(currency: str) -> re.Pattern[str]:
    money = f"(?:{_money(currency)}|{_MONEY})" if currency else _MONEY
    return re.compile(
        rf"(?<![^\W_])(?:{money}(?:{_PER}|[ _])(?=[km]w))?(?:{_WATTS}|[kmg]?wh?)"
        rf"(?:{_PER}(?:\d+ ?)?(?:quarter.)?[a-z]+)?(?![^\W_]| ?/|[ _-](?:h|per|pro|par|m2|meter)(?![a-z]))",
        re.I,
    )


def choices(currency: str) -> str:
    return CHOICES.replace("ct/kWh", f"ct/kWh, {currency}/kWh, {currency}/MWh") if currency else CHOICES


def is_in_some_currency(text: str) -> bool:
    codes = [*_SPELLINGS, *re.findall("^[A-Z]{3}", text.upper())]
    return any(unit_named(text, code) for code in codes)


def currency_named(text: str, currency: str) -> str:
    """EUR or the site's, if it names just one of them, as `SpotPriceEUR` does."""
    words = {"EUR": "eur|euros?|€", currency: currency}
    named = [
        code for code, word in words.items() if re.search(rf"(?<![a-z])({word})(?![a-z])", _plain(text), re.I)
    ]
    return named[0] if len(named) == 1 else ""


@lru_cache(maxsize=256)
def unit_named(text: str, currency: str = "") -> Unit | None:
    """`currency` is the code of the site's, here and below."""
    if currency and (money := re.match(rf"\s*{_money(currency)}(?=[ _/])", text, re.I)):
        unit = unit_named(("EUR" if money["whole"] else "ct") + text[money.end() :])
        return unit and unit._replace(name=unit.name.replace("EUR", currency))
    # A milliwatt is no megawatt.
    if (text := unicodedata.normalize("NFKC", text).strip()).startswith("mW"):
        return None
    key = re.sub(r"(?:(k)ilo|(m)ega)?watt(?:s(?!t))?", r"\1\2w", re.sub("minute[ns]?", "min", text.lower()))
    key = re.sub(r"w(?:[·⋅*.-]h|[ _-]?(?:hours?|stunden?))", "wh", key)
    key = re.sub(rf"{_PER}|_|\s*/\s*|(?<=[a-z€]) (?=[km]wh)", "/", key).replace(" ", "")
    key = re.sub(r"^(euros?|€)/", "eur/", re.sub(r"^((euro?)?cents?|snt|c)/", "ct/", key))
    return _UNITS.get(key)


def split_heading(heading: str, lettered: Collection[str] = (), currency: str = "") -> tuple[str, str]:
    """The series' name and its stated unit, if any: `load` and `kWh` for `load [kWh]`.

    A unit may stand anywhere, but only one in brackets is no part of the name.
    """
    if len(heading) > _LONGEST:
        return heading, ""
    stated = list(_units_in(_without_letters(heading, lettered), currency))
    named = {unit_named(text, currency) for text in stated} - {None}
    for match in reversed(list(_BRACKETED.finditer(heading))):
        if unit_named(match[1], currency) in named:
            name = f"{heading[: match.start()].rstrip(' _')}{heading[match.end() :]}".strip()
            return name or heading, agreed(stated, currency)
    return heading, agreed(stated, currency)


def agreed(stated: Iterable[str], currency: str = "") -> str:
    """The one unit that all of these are, or else a text that names them and is no unit."""
    return _EITHER.join({unit_named(text, currency) or text: text for text in stated if text}.values())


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


def fits(unit: str, heading: str, currency: str = "") -> bool:
    """Whether a unit that is stated for a whole table can be that of this series."""
    known = unit_named(unit, currency)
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


def title_units(title: str, currency: str = "") -> Iterator[str]:
    """Those that it plainly states for the rows, as in `Consumption in kWh` or `Unit;W`.

    A line with an amount, such as `Annual use (kWh): 3500` or `To get kWh, divide by 4`, is about that.
    """
    # Prices in crowns mostly come under a Nordic title.
    for written in (re.sub("pris", "price", title, flags=re.I) if currency else title).split("\n"):
        line = _ASIDE.sub(
            lambda aside: _unless_about_a_unit(aside, currency), _plain(written[:_LONGEST].replace('"', ""))
        )
        if _AMOUNT.search(_TIME.sub("x", _NAMING_NUMBER.sub("x", line))):
            continue
        for word in _word(currency).finditer(line):
            before, after = line[: word.start()], line[word.end() :]
            says = _SAYS_IS.search(before) if re.match(r"\W*$|\W?[;,\t|]", after) else None
            says = says or (None if re.match(r"-\w", after) else _SAYS_IN.search(before))
            if says and _can_be_unit(word[0], says[0], currency):
                yield word[0]


def _unless_about_a_unit(aside: re.Match[str], currency: str) -> str:
    """Drops the brackets of `Power in kW (divide by 4 for kWh)`."""
    return "" if _word(currency).search(aside[1]) and not unit_named(aside[1], currency) else aside[0]


def possible_units(title: str) -> Iterator[str]:
    """Its words that would change the numbers if they were their unit. `0.30 EUR/kWh` is only a price."""
    for number, word in dict.fromkeys(_NUMBER_AND_WORD.findall(title)):
        if found := possible_unit(word) or (not number and seems_to_state_unit(word) and word):
            yield found


def possible_unit(heading: str, lettered: Collection[str] = ()) -> str | None:
    """A word that would change the numbers if it were their unit."""
    match = _POSSIBLE.search(_without_letters(heading, lettered))
    return match[1] if match else None


def _units_in(heading: str, currency: str) -> Iterator[str]:
    text = _NAMING_NUMBER.sub("x", _plain(heading))
    bracketed = [match[1] for match in _BRACKETED.finditer(text) if unit_named(match[1], currency)]
    text = _BRACKETED.sub(lambda match: " " if unit_named(match[1], currency) else match[0], text)
    words = [match[0] for match in _word(currency).finditer(text) if _is_unit(match, alone=not bracketed)]
    return (stated for stated in words + bracketed if _can_be_unit(stated, text, currency))


def _can_be_unit(stated: str, of: str, currency: str) -> bool:
    """`price (kWh)` is not energy, and does not say whether it is in euros or cents."""
    return bool((unit := unit_named(stated, currency)) and not (unit.name == "kW" and _PRICE.search(of)))


def _is_unit(match: re.Match[str], alone: bool) -> bool:
    """Without brackets, `pv_w` may face west, `h1_wh` may heat water and `mw_load` may be Mary's."""
    word, before, after = match[0], match.string[: match.start()], match.string[match.end() :]
    is_last = alone and not after
    if re.match(r"c[ _](?!per)", word, re.I):
        return bool(_PRICE.search(before))
    if _BEFORE_UNIT.search(before):
        # `load_w_pv` is a load with PV.
        return word != "w" or not re.search(r"[a-z]{2}", after, re.I)
    # It may be the rest of a unit, as in `SEK/MWh` or `K Wh`.
    if re.search(r"(?:/|(?<![^\W_])(?:per|pro|par)[ _])$", before, re.I) or (
        word[0] in "wW" and re.search(r"(?<![^\W_])[kmg][ _.-]$", before, re.I)
    ):
        return False
    # After a number it may be a size, as in `battery 10 kWh charge`.
    if re.search(r"(?<![^\W_])\d+[ _]$", before) and not is_last:
        return False
    if word.lower() in ("kw", "mw"):
        return is_last or word == "kW"
    return word == "Wh" or word.lower() not in ("w", "wh", "gw", "watt", "watts")


def _without_letters(heading: str, lettered: Collection[str]) -> str:
    """With an x for each `w` or `c` that is no watt or cent."""
    return _LETTER.sub(
        lambda match: "x" if match[0] in "wWcC" and _blanked(match) in lettered else match[0], _plain(heading)
    )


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
