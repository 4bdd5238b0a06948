"""Numbers as people write them: 1234.5, 1,234.5, 1.234,5 or 1 234,5."""

import polars as pl

from flexops.sources.files.workbook import UNCALCULATED

_NOTHING = ["", "-", "na", "n/a", "nan", "null", "none", "--", "n/e"]
UNSETTLED = "set the source's decimal to point or comma"
_TEXT, _POINT, _COMMA = pl.col("text"), pl.col("point"), pl.col("comma")


def read_numbers(cells: pl.Series, decimal: str | None, delimiter: str | None) -> pl.DataFrame:
    """`value` and `fault` for all cells of a file. A bad cell spoils its own period, not the file."""
    cleaned = (
        _TEXT.str.to_lowercase()
        .str.replace("[\N{MINUS SIGN}\N{EN DASH}]", "-")
        .str.replace(r'^="(.*)"$', "${1}")
        .replace({"true": "1", "false": "0", "yes": "1", "no": "0"})
    )
    # Large files repeat most of their cells.
    both = (
        cells.unique()
        .to_frame("cell")
        .with_columns(text=pl.col("cell").str.strip_chars())
        .with_columns(cleaned=cleaned)
        .with_columns(point=_reading(".", ","), comma=_reading(",", "."))
    )
    if decimal:
        value = pl.col(decimal)
    elif shown := _shown_mark(both, delimiter):
        value = pl.coalesce(shown, _POINT, _COMMA)
    else:
        value = pl.when((_POINT != _COMMA).fill_null(False)).then(None).otherwise(pl.coalesce(_POINT, _COMMA))
    quoted = _TEXT.str.head(40)
    fault = (
        pl.when(value.is_not_null() | pl.col("cleaned").is_in(_NOTHING))
        .then(None)
        .when(_TEXT == UNCALCULATED)
        .then(pl.lit(f"the cell holds {UNCALCULATED}; open the workbook and save it again"))
        .when(_POINT.is_not_null() & _COMMA.is_not_null())
        .then(pl.format("'{}' is {} or {}; " + UNSETTLED, quoted, _POINT, _COMMA))
        .otherwise(
            pl.format("'{}' is not a number" + (f" with a decimal {decimal}" if decimal else ""), quoted)
        )
    )
    read = both.select("cell", value=value, fault=fault)
    return cells.to_frame("cell").join(read, on="cell", how="left", maintain_order="left").drop("cell")


def _reading(mark: str, other: str) -> pl.Expr:
    """The number if `mark` is the decimal mark; null if the cell cannot be read that way."""
    groups = rf"[{other}'\u2019\s]"
    form = rf"^[+-]?([1-9]\d{{0,2}}({groups}\d{{3}})+|\d*)([{mark}]\d*)?(e[+-]?\d+)?$"
    text = pl.col("cleaned")
    number = text.str.replace_all(groups, "").str.replace(mark, ".", literal=True).cast(float, strict=False)
    return pl.when(text.str.contains(form) & number.is_finite()).then(number)


def _shown_mark(both: pl.DataFrame, delimiter: str | None) -> str | None:
    """The decimal mark, if the cells that can be read only one way all agree on it."""
    point, comma = both.select(
        point=(_POINT.is_not_null() & _COMMA.is_null()).any(),
        comma=(_COMMA.is_not_null() & _POINT.is_null()).any(),
    ).row(0)
    if point != comma:
        return "point" if point else "comma"
    plain = (
        delimiter == "," and not both.select((_COMMA.is_not_null() & _TEXT.str.contains(",")).any()).item()
    )
    return "point" if plain else None
