"""forecast = the usual value at that time of day + the latest deviation from it, fading with lead time"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexops.core.fields import Role
from flexops.core.time import DAY, QUARTERS_A_DAY, Floats, Horizon
from flexops.forecast.cars import plugged_in, usual_driving
from flexops.forecast.exchange import carried
from flexops.forecast.faults import Integers
from flexops.forecast.history import History
from flexops.site.series import Metered, SeriesTraits

RECENT_DAYS = 14
OLDEST_DAYS = 42
"""How far back to look for a car, and for a series that has no recent value."""
ERROR_DAYS = 28
_KEPT_BYTES = 20_000_000
_DARK = 0.01
"""The share of its usual peak below which PV is an inverter's offset."""
_DIM = 0.1
"""The share of its usual peak below which PV says little about the sky."""


@dataclass(frozen=True)
class Method:
    memory: float
    """What a day weighs in the usual value, against the day after it."""
    fading: tuple[tuple[float, float], ...] = ()
    """Shares of the latest deviation, each with the hours in which it falls to 1/e."""
    weekly: bool = False
    """The same weekday is used where there is one."""
    solar: bool = False
    """It keeps to the sun when the clocks change, and deviates by a factor, so that night stays dark."""


OwnModel = Callable[[Floats, Integers, slice], Floats]

_PRICE = Method(0.7)
METHODS: dict[Role | None, Method | OwnModel | None] = {
    Role.LOAD: Method(0.88, ((0.6, 2.5), (0.3, 24))),
    Role.HEAT: Method(0.85, ((0.3, 1),)),
    Role.PV: Method(0.85, ((0.7, 6), (0.3, 24)), solar=True),
    Role.TEMPERATURE: Method(0.7, ((1, 24),)),
    Role.PLUGGED: plugged_in,
    Role.DRIVING: usual_driving,
    Role.RATING: Method(1e-6, weekly=True),
    Role.BALANCING_PRICE: Method(0.9),
    Role.EXCHANGE_RATE: lambda seen, _, target: carried(seen)[target],
    Role.DIRECTION: None,
    Role.ACTIVATED_VOLUME: None,
}


def forecast(history: History, horizon: Horizon, as_of: datetime | None) -> tuple[Floats, NDArray[np.bool_]]:
    """Periods by series: the values, NaN only where there is nothing to go on, and which were not known."""
    rows = rows_of(history, horizon)
    values = history.known(rows, as_of)
    unknown = np.isnan(values)
    for days in (RECENT_DAYS, OLDEST_DAYS):
        if not (names := list(compress(history.traits, np.isnan(values.sum(0))))):
            break
        for method, columns, part in _by_method(history, names):
            guess = _predict(part, method, rows, as_of, OLDEST_DAYS if callable(method) else days)
            values[:, columns] = np.where(unknown[:, columns], guess, values[:, columns])
    values = filled_from_peers(history.traits.values(), values)
    for column, trait in enumerate(history.traits.values()):
        if trait.first_guess is not None:
            values[np.isnan(values[:, column]), column] = trait.first_guess
    if np.isnan(values).any():
        values = np.where(np.isnan(values), history.with_stuck_values().known(rows, as_of), values)
    values[(unused := history.unused(rows)) & np.isnan(values)] = 0
    return _periods(values, horizon).mean(1), _periods(unknown & ~unused, horizon).max(1)


def known_values(history: History, horizon: Horizon, as_of: datetime | None) -> Floats:
    """Periods by series, NaN unless the whole period is known."""
    return np.asarray(_periods(history.known(rows_of(history, horizon), as_of), horizon).mean(1))


def past_errors(
    history: History, horizon: Horizon, as_of: datetime | None, weights: dict[str, float]
) -> Floats:
    """Days by periods, yesterday first: actual less forecast of a weighted sum, as issued on earlier days."""
    rows = rows_of(history, horizon)
    anchor = anchor_of(horizon, as_of).astimezone(history.zone)
    # On the local clock, so that a day is 23 or 25 hours when it changes.
    shifts = [history.row(anchor) - history.row(anchor - days * DAY) for days in range(1, ERROR_DAYS + 1)]
    total = np.zeros((ERROR_DAYS, rows.stop - rows.start))
    for method, _, part in _by_method(history, (name for name, weight in weights.items() if weight)):
        settled = ~np.isnan(part.known(rows, as_of, final=True))
        if settled.all():
            continue
        unknown = np.isnan(part.known(rows, as_of))
        factors = np.array([weights[name] for name in part.traits])
        guesses = [_issued_earlier(part, method, rows, as_of, shift, unknown) for shift in shifts]
        actual = part.known(slice(rows.start - shifts[-1], rows.stop), as_of, final=True)
        missed = np.concatenate([actual[shifts[-1] - shift :][: len(unknown)] for shift in shifts])
        missed -= np.concatenate(guesses)
        # One silent meter must not void what the others show.
        missed = filled_from_peers(part.traits.values(), missed, differences=True)
        total += np.where(settled, 0, missed.reshape(ERROR_DAYS, *settled.shape)) @ factors
    by_period: Floats = _periods(total.T, horizon).mean(1).T
    return by_period[~np.isnan(by_period).all(1)]


def _issued_earlier(
    history: History,
    method: Method | OwnModel | None,
    rows: slice,
    as_of: datetime | None,
    shift: int,
    unknown: NDArray[np.bool_],
) -> Floats:
    """The same forecast `shift` quarter-hours earlier. A backtest asks for it again on each of 28 days."""
    then = slice(rows.start - shift, rows.stop - shift)
    issued = as_of and as_of - shift * DAY / QUARTERS_A_DAY
    key = then.start, issued, np.packbits(unknown).tobytes(), len(unknown)
    if (guess := history.issued.get(key)) is None:
        # What has to be forecast now is forecast then too, even if a source gave it.
        guess = _predict(history, method, then, issued, RECENT_DAYS, unknown)
        if len(history.issued) * guess.nbytes < _KEPT_BYTES:
            history.issued[key] = guess
    return guess


def anchor_of(horizon: Horizon, as_of: datetime | None) -> datetime:
    """The instant from which a forecast looks back."""
    return min(as_of or horizon.start, horizon.start)


def rows_of(history: History, horizon: Horizon) -> slice:
    first = history.row(horizon.start)
    return slice(first, first + len(horizon) * horizon.step_minutes // 15)


def _periods(quarters: NDArray[Any], horizon: Horizon) -> NDArray[Any]:
    return quarters.reshape(len(horizon), horizon.step_minutes // 15, quarters.shape[1])


def _by_method(
    history: History, names: Iterable[str]
) -> list[tuple[Method | OwnModel | None, list[int], History]]:
    groups: dict[Method | OwnModel | None, list[str]] = defaultdict(list)
    for name in names:
        groups[METHODS.get(history.traits[name].role, _PRICE)].append(name)
    index = {name: i for i, name in enumerate(history.traits)}
    return [(method, [index[name] for name in own], history.only(own)) for method, own in groups.items()]


def _predict(
    history: History,
    method: Method | OwnModel | None,
    rows: slice,
    as_of: datetime | None,
    days: int,
    hidden: NDArray[np.bool_] | None = None,
) -> Floats:
    """These rows, known or else forecast from `days` before them up to a day after them."""
    first = min(rows.start, history.row(as_of) if as_of else rows.start) - days * QUARTERS_A_DAY
    window = slice(first, rows.stop + QUARTERS_A_DAY)
    target = slice(rows.start - first, rows.stop - first)
    seen = history.known(window, as_of)
    if hidden is not None:
        seen[target][hidden] = np.nan
    given = seen[target]
    if method is None:
        return np.nan_to_num(given)
    if not isinstance(method, Method):
        guess = np.transpose([method(column, history.clock[window], target) for column in seen.T])
        return np.where(np.isnan(given), guess, given)

    clock = np.arange(len(seen)) if method.solar else history.clock[window] - history.clock[window].min()
    usual = _usual(seen, clock, QUARTERS_A_DAY, method.memory)
    if np.isnan(usual).any():
        counts = (~np.isnan(usual)).sum(0)
        level = np.nansum(usual, 0) / np.where(counts, counts, np.nan)
        usual = np.where(np.isnan(usual), level * (not method.solar), usual)
    slots = clock % QUARTERS_A_DAY
    guess = usual[slots[target]]
    if method.weekly:
        week = 7 * QUARTERS_A_DAY
        weekday = _usual(seen, clock, week, method.memory)[clock[target] % week]
        guess = np.where(np.isnan(weekday), guess, weekday).round(4)
    if method.fading:
        guess = _corrected(history, method, seen, usual, slots, target)
    return np.where(np.isnan(given), guess, given)


def _usual(seen: Floats, clock: Integers, cycle: int, memory: float) -> Floats:
    """The mean at each quarter-hour of a day or a week, in which later ones weigh more."""
    cycles = int(clock.max()) // cycle + 1
    laid = np.full((cycles * cycle, seen.shape[1]), np.nan)
    laid[clock] = seen
    laid = laid.reshape(cycles, -1)
    missing = np.isnan(laid)
    laid[missing] = 0
    weights = memory ** np.arange(cycles, 0, -1)
    mass = np.einsum("d,dq->q", weights, ~missing)
    return np.asarray(np.einsum("d,dq->q", weights, laid) / np.where(mass, mass, np.nan)).reshape(cycle, -1)


def _corrected(
    history: History, method: Method, seen: Floats, usual: Floats, slots: Integers, target: slice
) -> Floats:
    there = ~np.isnan(seen[: target.stop])
    # The latest known row before each target row; row 0 if there is none, whose deviation has long faded.
    before = (target.start - 1 - there[target.start - 1 :: -1].argmax(0)) * there[: target.start].any(0)
    rows, columns = np.arange(target.start, target.stop)[:, None], np.arange(seen.shape[1])
    latest = np.maximum.accumulate(np.where(there[target], rows, before))
    hours = np.arange(target.stop) / 4
    kept = sum(share * np.exp(-hours / fall) for share, fall in method.fading)
    then, guess = usual[slots[latest], columns], usual[slots[target]]
    deviation = np.where(there[latest, columns], seen[latest, columns] - then, 0) * np.take(
        kept, rows - latest
    )
    if not method.solar:
        return np.asarray(np.clip(guess + deviation, np.fmin.reduce(seen), np.fmax.reduce(seen)))
    sign = np.array([trait.sign for trait in history.traits.values()])
    peak = np.abs(usual).max(0)
    factor = 1 + sign * deviation / np.maximum(np.abs(then), _DIM * peak + 1e-9)
    power = np.minimum(sign * guess * factor.clip(0), np.fmax.reduce(np.abs(seen)))
    return np.asarray(sign * np.where(sign * guess <= _DARK * peak, 0, power))


def filled_from_peers(traits: Iterable[SeriesTraits], raw: Floats, *, differences: bool = False) -> Floats:
    """Rows by series, with each NaN replaced by the mean of the same field elsewhere, scaled by size."""
    if not np.isnan(raw).any():
        return raw
    groups: dict[str, dict[int, Metered]] = defaultdict(dict)
    for column, trait in enumerate(traits):
        if trait.metered:
            groups[trait.metered.field][column] = trait.metered
    filled = raw.copy()
    for group in groups.values():
        own = raw[:, list(group)]
        scale, add, size = np.array(
            [(m.scale, 0 if differences else m.add, m.size) for m in group.values()]
        ).T
        counts = (~np.isnan(own)).sum(1, keepdims=True)
        mean = np.nansum((scale * own + add) / size, 1, keepdims=True) / np.where(counts, counts, np.nan)
        filled[:, list(group)] = np.where(np.isnan(own), (mean * size - add) / scale, own)
    return filled
