"""Capacity, for which no document is known: the group's offer as a table to enter by hand, and its awards."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import date, datetime
from math import floor
from pathlib import Path

from pydantic import BaseModel

from flexops.core.direction import DIRECTIONS, Direction
from flexops.core.errors import InputError
from flexops.core.fields import LARGEST
from flexops.core.orders import Order
from flexops.core.time import DAY, HOUR
from flexops.core.wire import MOST_PAID_EUR_PER_KWH
from flexops.market.nordic.documents import CET
from flexops.market.nordic.exchange import Exchange
from flexops.market.shared_files import SharedFile, explained
from flexops.products.books import ReserveBook, ReserveOffer
from flexops.site.roster import Cell, Row, read_rows
from flexops.store.files import file_name, replace_file

_OFFERED = ("start_cet", "direction", "offered_mw", "least_price_eur_per_mw")
_MW, _PRICE = "awarded_mw", "price_eur_per_mw"


@dataclass(frozen=True)
class _GroupOffer:
    start: datetime
    direction: Direction
    kw: dict[str, float]
    """By site."""
    least_price_eur_per_mw: float

    @property
    def id(self) -> str:
        """A text that no spreadsheet takes for a time, and rewrites."""
        return f"{self.direction}-{self.start:%Y%m%dT%H%MZ}"

    @property
    def mw(self) -> int:
        return floor(round(sum(self.kw.values()) / 1000, 6))


class _Books(BaseModel):
    by_site: dict[str, ReserveBook] = {}
    most: dict[str, _GroupOffer] = {}
    """The largest that each row of the table has been, since that may be what was entered."""
    was_changed: bool = False


@dataclass(frozen=True)
class Capacity:
    """Of one bidding group, for one day."""

    exchange: Exchange
    resource: str
    day: date
    least_mw: int = 1
    """Of an energy bid. A smaller award could never be bid."""

    @property
    def offer_file(self) -> Path:
        return self.exchange.folder / "offers" / f"{self.day}-{file_name(self.resource)}.csv"

    @property
    def was_changed(self) -> bool:
        """Whether a site's rerun has changed a table that may have been entered already."""
        return (self._record.read() or _Books()).was_changed

    @property
    def is_awaited(self) -> bool:
        """Whether it has no awards yet, though the group has saved some within the week before."""
        saved = {file.stem for file in self._award_files()}
        week = {replace(self, day=self.day - back * DAY).offer_file.stem for back in range(1, 8)}
        is_offered = bool((self._record.read() or _Books()).most)
        return is_offered and self.offer_file.stem not in saved and bool(saved & week)

    def offer(self, book: ReserveBook) -> None:
        """Put it in the place of the site's last one, and write the group's table again."""
        with self._record.locked():
            books = self._record.read() or _Books()
            is_rerun, before = book.site in books.by_site, _table(self._group_offers(books))
            books.by_site[book.site] = book
            offers = list(self._group_offers(books))
            books.most |= {one.id: one for one in offers if one.mw >= books.most.get(one.id, one).mw}
            books.was_changed |= is_rerun and _table(offers) != before
            self._record.write(books)
            with explained(self.offer_file):
                replace_file(self.offer_file, _table(offers).encode())

    def awards(self) -> dict[str, list[Order]]:
        """Each site's share of each, in proportion to what it offered."""
        books, seen = self._record.read() or _Books(), set()
        offers, awards = books.most, defaultdict(list)
        latest = {one.id: one for one in self._group_offers(books)}
        for row in self._award_rows():
            name = row["id"]
            if name.text not in offers or name.text in seen:
                cause = "stands twice" if name.text in seen else f"is no row of {self.offer_file}"
                raise InputError(f"{name.origin}: {name.text[:40]} {cause}. Correct or remove the row.")
            seen.add(name.text)
            offer = offers[name.text]
            if _MW not in row or not (mw := round(_number(row[_MW], LARGEST), 3)):
                continue
            if not 0 < mw <= offer.mw:
                raise InputError(
                    f"{row[_MW].origin}: it is {mw:g}, but {offer.mw} MW were offered. Correct it."
                )
            if _PRICE not in row:
                raise InputError(f"{name.origin}: the award has no {_PRICE}. Give it.")
            price = _number(row[_PRICE], 1000 * MOST_PAID_EUR_PER_KWH) / 1000
            if offer.id in latest and mw <= latest[offer.id].mw:
                offer = latest[offer.id]
            terms = {"direction": offer.direction, "start": offer.start, "end": offer.start + HOUR}
            for site, offered_kw in offer.kw.items():
                if kw := offered_kw * 1000 * mw / sum(offer.kw.values()):
                    awards[site].append(
                        Order(product="reserve", energy_kwh=kw, price_eur_per_kwh=price, **terms)
                    )
        return dict(awards)

    def stray_files(self) -> list[Path]:
        """Those among the awards that bear the name of no offer, and so would never be read."""
        offered = {file.stem for file in self.offer_file.parent.iterdir()}
        return [file for file in self._award_files() if file.stem not in offered]

    @property
    def _record(self) -> SharedFile[_Books]:
        folder = self.exchange.folder / "state" / "capacity"
        return SharedFile(folder / f"{self.offer_file.stem}.json", _Books)

    def _group_offers(self, stored: _Books) -> Iterator[_GroupOffer]:
        """Only those that make up a least bid, in the market's own day: another day has another gate."""
        books = stored.by_site
        hours = {
            (site, offer.start): offer for site, book in books.items() for offer in _with_next_hour(book)
        }
        for start in sorted({start for _, start in hours if start.astimezone(CET).date() == self.day}):
            for direction in DIRECTIONS:
                terms = {
                    site: hours[site, start].terms(direction) for site in books if (site, start) in hours
                }
                least = max((price or 0 for kw, price in terms.values() if kw), default=0)
                offer = _GroupOffer(start, direction, {s: kw for s, (kw, _) in terms.items()}, 1000 * least)
                if offer.mw >= self.least_mw:
                    yield offer

    def _award_files(self) -> list[Path]:
        """Without the lock files of spreadsheets."""
        return sorted((self.exchange.folder / "awards").glob("[!.~]*"))

    def _award_rows(self) -> list[Row]:
        files = [file for file in self._award_files() if file.stem == self.offer_file.stem]
        if len(files) > 1:
            raise InputError(f"{files[0]} and {files[1].name} both hold this day's awards. Keep one.")
        if not files:
            return []
        with explained(files[0]):
            raw = files[0].read_bytes()
        rows = read_rows(raw, str(files[0]), None, None, _OFFERED, "Write it with two decimals.")
        # A misspelt heading would pass for an empty column, and so for no award.
        if (lone := next((row[_PRICE] for row in rows if _PRICE in row), None)) and all(
            _MW not in row for row in rows
        ):
            raise InputError(f"{lone.origin}: a price is given, but no row has an {_MW}. Check the headings.")
        return rows


def _with_next_hour(book: ReserveBook) -> tuple[ReserveOffer, ...]:
    """The hour after Finland's midnight is auctioned with the day before, and so before it is planned.

    It offers the lesser of the hour before it and of the same hour a day earlier, at the dearer price.
    """
    day, by_start = book.horizon(60), {offer.start: offer for offer in book.offers}
    if not ((first := by_start.get(day.start)) and (last := by_start.get(day.end - HOUR))):
        return book.offers
    terms = {}
    for side in DIRECTIONS:
        (first_kw, first_price), (last_kw, last_price) = first.terms(side), last.terms(side)
        terms[f"{side}_kw"] = min(first_kw, last_kw)
        terms[f"{side}_min_price_eur_per_kwh"] = max(first_price or 0, last_price or 0)
    return *book.offers, ReserveOffer(start=day.end, **terms)


def _table(offers: Iterable[_GroupOffer]) -> str:
    rows = csv.writer(text := io.StringIO())
    rows.writerow(("id", *_OFFERED, _MW, _PRICE))
    for one in offers:
        start = f"{one.start.astimezone(CET):%Y-%m-%d %H:%M %Z}"
        rows.writerow((one.id, start, one.direction, one.mw, f"{one.least_price_eur_per_mw:.2f}", "", ""))
    return text.getvalue()


def _number(cell: Cell, most: float) -> float:
    try:
        if abs(number := float(cell.value)) <= most:
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"{cell.origin}: '{cell.text[:40]}' is not a number of at most {most:g}. Correct it.")
