"""Readings under the site's names and in the product's units, converted exactly once.

A site's `scale` may come on top of a file's unit, or be itself the conversion.
"""

import math
import re
from collections.abc import Collection
from pathlib import PurePath

import polars as pl

from flexops.core.errors import InputError
from flexops.core.fields import suggestion
from flexops.core.text import folded
from flexops.sources.files import units
from flexops.sources.files.settings import TableSettings
from flexops.sources.files.units import Unit, choices, seems_to_state_unit, unit_named

_KEY = ["series", "heading", "unit"]
_VALUE = pl.col("value")
HOURS = (pl.col("end") - pl.col("start")).dt.total_seconds() / 3600
_NO_LENGTH = "the rows around it do not show how long this energy took; add a column of end times"
SET_UNIT = "set the source's unit for this series"
SET_TIMEZONE = "set the source's timezone"
GUESSES = (SET_UNIT, SET_TIMEZONE)
"""A remark on a value that ends in one of these says that its unit or its time was guessed."""

_CLEAR = 100
"""With a conversion this large, only one reading of a scale gives a value of the right size."""


def named_and_converted(
    readings: pl.DataFrame, file: str, settings: TableSettings, title: str = "", *, sampled: bool = False
) -> pl.DataFrame:
    """`readings` also has each series' whole `heading`, its stated `unit`, and each row's `is_uneven`."""
    found = readings.group_by(_KEY, maintain_order=True).agg(hours=HOURS.median(), some=_VALUE.count() > 0)
    value, per_hour = _VALUE * pl.col("factor") / pl.col("divisor"), pl.col("per_hour")
    # A fault stops only the sites that use this series.
    no_length = pl.when(per_hour & pl.col("is_uneven")).then(pl.lit(_NO_LENGTH))
    refusal = pl.when(_VALUE.is_not_null()).then("unclear").fill_null(no_length)
    unsure = refusal.is_not_null()
    joined = readings.join(
        conversions(found, file, settings, title, sampled=sampled), on=_KEY, maintain_order="left"
    )
    return joined.with_columns(
        series="name",
        unit="own_unit",
        value=pl.when(unsure).then(None).when(per_hour).then(value / HOURS).otherwise(value),
        fault=pl.coalesce(refusal, "fault", pl.when(_VALUE.is_not_null()).then("remark")),
    )


def conversions(
    found: pl.DataFrame, file: str, settings: TableSettings, title: str, *, sampled: bool = False
) -> pl.DataFrame:
    """For each series that is kept: its `name`, its `own_unit`, and how its values get there.

    `found` has each `series`, `heading` and `unit`, its usual `hours`, and whether it has `some` value.
    """
    chosen = _chosen(found, file, settings)
    currency = settings.currency
    _refuse_unknown_units(found, file, currency)
    hints = _Hints(found, title, currency)
    plan = []
    for series, heading, own, hours, _ in found.iter_rows():
        for name in chosen.get(series, ()):
            stated, remark = own, None
            if not settings.unit_of(own, name, series, heading) and not seems_to_state_unit(heading):
                stated, remark = hints.unit_of(heading, _is_scaled(settings, name, heading))
            written = settings.unit_of(stated, name, series, heading)
            known = unit_named(written, currency)
            unit = known or Unit("kW" if settings.is_counter else written)
            unclear = None if known else _unclear_unit(heading, written, name, settings)
            unclear = unclear or (_unfit_for_samples(written, settings) if sampled else None)
            size, is_ambiguous = unit.factor / (hours if unit.per_hour else 1), False
            if not settings.series and (scales := settings.scales_of(heading)):
                # Whoever names a whole heading, unit and all, may be converting it with the scale.
                if is_ambiguous := not settings.unit_of("", name, heading):
                    remark = unit_ambiguity(heading, stated, scales, size) or remark
                    if converts_by_hand(scales, size):
                        unit, size = Unit(stated), 1
                name = heading
            refuse_second_conversion(file, name, settings.scales_of(name), size, whole_heading=is_ambiguous)
            if currency:
                # A price keeps its currency, also where a scale converts the rest of its unit.
                money = units.currency_named(known.name if known else written or heading, currency)
                if not (money or written) and hints.mentions_euros:
                    money = units.MAYBE_EUR
                unit = unit if unit.name.startswith(money) else unit._replace(name=money)
            plan.append((series, heading, own, name, unclear, remark, *unit))
    texts = [*_KEY, "name", "unclear", "remark", "own_unit"]
    schema = dict.fromkeys(texts, str) | {"factor": float, "per_hour": bool}
    # Dividing by 1000 gives 0.02832 where multiplying by 0.001 gives 0.028320000000000001.
    factor, divisor = pl.col("factor"), (1 / pl.col("factor")).round()
    divides = (divisor * factor - 1).abs() < 1e-12
    return pl.DataFrame(plan, schema, orient="row").with_columns(
        factor=pl.when(divides).then(1).otherwise(factor), divisor=pl.when(divides).then(divisor).otherwise(1)
    )


class _Hints:
    """What a table shows about the series that state no unit themselves."""

    def __init__(self, found: pl.DataFrame, title: str, currency: str) -> None:
        self._currency, self._in_title = currency, list(units.title_units(title, currency))
        self.mentions_euros = bool(currency) and units.currency_named(title[:2000], currency) == "EUR"
        self._possible = list(units.possible_units(title))
        self._lettered = units.lettered_forms(found["heading"])
        # `flat 1` and `flat 2` are of one kind.
        self._is_mixed = found.filter("some", unit="")["heading"].str.replace_all(r"\d", "").n_unique() > 1

    def unit_of(self, heading: str, is_scaled: bool) -> tuple[str, str | None]:
        """The title's unit if it can be this series', and what to tell the user if that is a guess."""
        kind, own = units.kind_of(heading), units.possible_unit(heading[:300], self._lettered)
        fitting = (unit for unit in self._in_title if units.fits(unit, heading, self._currency))
        if unit := unit_named(stated := units.agreed(fitting, self._currency), self._currency):
            guess = f"the title's {stated} is taken as the unit of {heading}; to say so or not, {SET_UNIT}"
            is_guess = own or (unit != Unit("kW") and (is_scaled or (self._is_mixed and not kind)))
            return stated, guess if is_guess else None
        word = own or next(
            (w for w in self._possible if (kind, units.kind_of(w)) != ("power", "price")), None
        )
        if not word or is_scaled or kind == "other":
            return "", None
        return (
            "",
            f"{heading} is taken as it is, though '{word}' may be its unit; to say so or not, {SET_UNIT}",
        )


def _is_scaled(settings: TableSettings, *names: str) -> bool:
    return any(abs(scale) != 1 for name in names for scale in settings.scales_of(name))


def _unclear_unit(heading: str, stated: str, name: str, settings: TableSettings) -> str | None:
    """Why a series with no known unit cannot be taken as it is, unless the site converts it by a scale."""
    if units.is_disputed(stated):
        return f"the file gives its unit as {stated[:60]}; {SET_UNIT}, by name, to the right one"
    # A reply in another currency keeps that unit, in plain sight and a thousand times too large for a price.
    is_reply = not settings.currency and re.fullmatch(r"[A-Z]{3}/MWh", stated)
    if is_reply or _is_scaled(settings, name, heading):
        return None
    if not seems_to_state_unit(f"({stated})" if stated else heading):
        return None
    mend = f"{SET_UNIT} to one of {choices(settings.currency)}"
    return f"the unit in '{(stated or heading)[:60]}' is not understood; {mend}"


def _unfit_for_samples(written: str, settings: TableSettings) -> str | None:
    """A counter counts energy, and energy cannot hold until the next change."""
    if (unit := unit_named(written, settings.currency)) is None or unit.per_hour == settings.is_counter:
        return None
    if settings.is_counter:
        return f"it is in {written}, but a counter counts energy; list it under a source without counter"
    return f"it is in {written} and written on change, as a running total is; set counter: true on its source"


def _chosen(found: pl.DataFrame, file: str, settings: TableSettings) -> dict[str, list[str]]:
    """The site's names for each of the file's series that is to be kept."""
    offered = list(dict.fromkeys(found["series"]))
    if not settings.series or not offered:
        return {series: [series] for series in offered}
    spellings = {folded(text): row[0] for row in found.select("series", "heading").rows() for text in row}
    chosen: dict[str, list[str]] = {}
    for name, wanted in settings.series:
        if wanted:
            if (series := spellings.get(folded(wanted))) is None:
                raise InputError(f"{file}: it has no series {wanted}. {suggestion(wanted, offered)}")
        else:
            series, *others = list(dict.fromkeys(found.filter("some")["series"])) or offered
            if others:
                raise InputError(
                    f"{file}: it holds several series, so say which is {name}, as in series: "
                    f"{{{name}: {series}}}. {suggestion('?', offered)}"
                )
        stem = re.sub(r"\.gz$", "", file)
        chosen.setdefault(series, []).append(name.replace("{file}", PurePath(stem).stem))
    return chosen


def _refuse_unknown_units(found: pl.DataFrame, file: str, currency: str) -> None:
    """A series whose rows are converted cannot also have rows that are not."""
    stated = found.select("series", "unit").rows()
    converted = {series for series, unit in stated if unit_named(unit, currency)}
    for series, unit in stated:
        if series in converted and unit and not unit_named(unit, currency):
            mend = f"Write {choices(currency)}."
            raise InputError(f"{file}: some rows of {series} have the unit '{unit[:20]}'. {mend}")


def without_repeats(readings: pl.DataFrame, keep: str | None) -> pl.DataFrame:
    """One reading of each series and interval: the `first` or `last` value, or else they must agree."""
    key = ["series", "start", "end"]
    readings = readings.filter(_VALUE.is_not_null() | (_VALUE.count().over(key) == 0))
    if keep is None:
        first = {f"first_{name}": pl.col(name).first().over(key) for name in ("file", "line", "value")}
        apart = (_VALUE - pl.col("first_value")).abs() > 1e-9
        for row in readings.with_columns(**first).filter(apart).head(1).iter_rows(named=True):
            raise InputError(
                "{file} line {line}: {series} is {value:g}, but {first_file} line {first_line} gives "
                "{first_value:g} for the same time. Remove one, or set the source's duplicates to first or "
                "last.".format(**row)
            )
    return readings.unique(key, keep="last" if keep == "last" else "first", maintain_order=True)


def converts_by_hand(scales: Collection[float], factor: float) -> bool:
    """If a scale is nearer to the unit's `factor` than to 1, and no field takes the series as it comes."""
    return all(abs(scale) != 1 for scale in scales) and any(_is_nearer(scale, factor) for scale in scales)


def unit_ambiguity(name: str, unit: str, scales: Collection[float], factor: float) -> str | None:
    """What to tell the user, where the scale could as well be read the other way."""
    sizes = sorted(abs(scale) for scale in scales if abs(scale) not in (0, 1))
    if not sizes or math.isclose(factor, 1) or _is_large(factor):
        return None
    scale, settle = sizes[-1], f"give its source unit: {{{name}: {unit}}}"
    if converts_by_hand(scales, factor):
        rest = "remove the scale" if math.isclose(scale, factor) else f"make the scale {scale / factor:g}"
        return (
            f"{name} is in {unit}, and its scale of {scale:g} is taken to include the conversion, which is "
            f"{factor:g}. To say so, {settle} and {rest}. If it is meant on top of that, "
            f"make the scale {scale * factor:g} instead"
        )
    return (
        f"{name} is converted from {unit}, by {factor:g}, and its scale of {scale:g} comes on top of that. "
        f"To say so, {settle}. If the scale includes the conversion, make it {scale / factor:g} as well"
    )


def refuse_second_conversion(
    file: str, name: str, scales: Collection[float], factor: float, *, whole_heading: bool
) -> None:
    for scale in scales:
        # Within a margin for VAT, which is often folded into the same number.
        repeats = not math.isclose(factor, 1) and abs(scale) != 1 and 0.999 < abs(scale) / factor < 1.3
        if repeats or (whole_heading and _is_large(factor) and _is_nearer(scale, factor)):
            mend = "Remove the scale." if math.isclose(scale, factor) else f"Make it {scale / factor:g}."
            raise InputError(
                f"{file}: {name} is already converted from its unit, so the site's scale of {scale:g} "
                f"would convert it twice. {mend}"
            )


def _is_nearer(scale: float, factor: float) -> bool:
    if not scale or math.isclose(factor, 1):
        return False
    return abs(math.log(abs(scale) / factor)) <= abs(math.log(abs(scale))) + 1e-9


def _is_large(factor: float) -> bool:
    return max(factor, 1 / factor) > _CLEAR - 1e-9
