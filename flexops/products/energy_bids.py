"""Energy bids as a BSP takes them. Rounding never offers more, or asks less."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any

import polars as pl

from flexops.core.direction import DIRECTIONS, Direction
from flexops.core.orders import PeriodBids
from flexops.core.time import HOUR
from flexops.products.books import Bid, BidPeriod, EnergyBook
from flexops.products.curves import QUANTITY_DECIMALS, round_down, round_up
from flexops.site.schema import Site

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_HOUR_MICROSECONDS = HOUR // _MICROSECOND

_Row = tuple[Any, ...]


def ladder(direction: Direction, steps: Iterable[tuple[float, float]]) -> tuple[Bid, ...]:
    """Strictly monotone bids from (price, total power) steps. One that undercuts a smaller one joins it."""
    sign = 1 if direction == "up" else -1
    power_at: dict[float, float] = {}
    asked, most = float("-inf"), 0.0
    for price, exact_kw in sorted(steps, key=lambda step: (step[1], sign * step[0])):
        if (power_kw := round_down(exact_kw)) > most:
            asked, most = max(asked, round_up(sign * price)), power_kw
            power_at[asked] = power_kw
    return tuple(Bid(price_eur_per_kwh=sign * price + 0.0, power_kw=kw) for price, kw in power_at.items())


def bid_period(site: Site, planned: PeriodBids) -> BidPeriod:
    """Only a market with `baseline: gate` takes its baseline."""
    baseline_kw = planned.baseline_kw if site.rules.has_gate_baseline else None
    return BidPeriod(
        start=planned.start,
        end=planned.start + site.rules.bid_period,
        baseline_kw=None if baseline_kw is None else round(baseline_kw, QUANTITY_DECIMALS) + 0.0,
        up=ladder("up", planned.steps.get("up", ())),
        down=ladder("down", planned.steps.get("down", ())),
    )


def period_rows(periods: Sequence[BidPeriod]) -> dict[str, list[dict[str, Any]]]:
    """Their rows in the `energy_bids` and `gate_baselines` tables."""
    return {
        "energy_bids": [
            {"start": period.start, "end": period.end, "direction": direction, "step": number} | vars(bid)
            for period in periods
            for direction in DIRECTIONS
            for number, bid in enumerate(period.ladder(direction))
        ],
        "gate_baselines": [
            {"start": period.start, "end": period.end, "net_kw": period.baseline_kw}
            for period in periods
            if period.baseline_kw is not None
        ],
    }


def energy_book(
    site: str, timezone: str, day: date, hour: datetime, periods: Sequence[BidPeriod]
) -> EnergyBook:
    """An hourly bid with no baseline takes the short form, which every BSP reads."""
    match periods:
        case [only] if only.end - only.start == HOUR and only.baseline_kw is None:
            return EnergyBook(site=site, day=day, timezone=timezone, hour=hour, up=only.up, down=only.down)
    return EnergyBook(site=site, day=day, timezone=timezone, hour=hour, periods=tuple(periods))


def energy_books(site: Site, day: date, bids: pl.DataFrame, baselines: pl.DataFrame) -> list[EnergyBook]:
    """A book for each hour that the `energy_bids` and `gate_baselines` tables have rows for."""
    midnight = (site.quarters(day).start - _EPOCH) // _MICROSECOND
    hours: dict[int, tuple[list[_Row], list[_Row]]] = defaultdict(lambda: ([], []))
    tables = (_rows(bids, "direction", "price_eur_per_kwh", "power_kw"), _rows(baselines, "net_kw"))
    for table, rows in enumerate(tables):
        for row in rows:
            hours[row[0] - (row[0] - midnight) % _HOUR_MICROSECONDS][table].append(row)
    return [_stored_book(site.name, site.timezone, day, hour, *hours[hour]) for hour in sorted(hours)]


def _rows(frame: pl.DataFrame, *names: str) -> Iterable[_Row]:
    """With `start` and `end` first, as microseconds: making datetimes of them would take most of the time."""
    edges = (frame[name].to_numpy().view("int64").tolist() for name in ("start", "end"))
    return zip(*edges, *(frame[name].to_list() for name in names), strict=True)


def _stored_book(
    site: str, timezone: str, day: date, hour: int, bids: list[_Row], baselines: list[_Row]
) -> EnergyBook:
    fields: dict[tuple[int, int], dict[str, Any]] = defaultdict(lambda: {"up": [], "down": []})
    for start, end, direction, price, kw in bids:
        bid = {"price_eur_per_kwh": price, "power_kw": kw}
        fields[start, end][direction].append(bid)
    for start, end, kw in baselines:
        fields[start, end]["baseline_kw"] = kw
    periods = [
        BidPeriod(start=_instant(start), end=_instant(end), **fields[start, end])
        for start, end in sorted(fields)
    ]
    return energy_book(site, timezone, day, _instant(hour), periods)


def _instant(microseconds: int) -> datetime:
    return _EPOCH + microseconds * _MICROSECOND
