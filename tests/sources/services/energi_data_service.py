"""A stand-in for Energi Data Service, with the rules of its API guide and of published clients."""

import csv
import json
from datetime import UTC, datetime, timedelta
from functools import cache
from math import ceil, inf
from zoneinfo import ZoneInfo

from tests.sites import shared

DANISH = ZoneInfo("Europe/Copenhagen")
HOUR, QUARTER = timedelta(hours=1), timedelta(minutes=15)
QUARTERS_SINCE = datetime(2025, 9, 30, 22, tzinfo=UTC)
EVER, NEVER = datetime(2000, 1, 1, tzinfo=UTC), datetime(2100, 1, 1, tzinfo=UTC)
DATASETS = {
    "Elspotprices": ("HourUTC", HOUR, EVER, QUARTERS_SINCE),
    "DayAheadPrices": ("TimeUTC", QUARTER, QUARTERS_SINCE, NEVER),
    "mFRRCapacityMarket": ("TimeUTC", HOUR, datetime(2023, 6, 20, 22, tzinfo=UTC), NEVER),
    "ImbalancePrice": ("TimeUTC", QUARTER, datetime(2025, 3, 4, 12, tzinfo=UTC), NEVER),
    "MfrrEnergyActivationMarket": ("TimeUTC", QUARTER, datetime(2025, 3, 3, 23, tzinfo=UTC), NEVER),
}
PARAMETERS = {"start", "end", "timezone", "filter", "columns", "sort", "offset", "limit"}


def generated(dataset, at, area):
    """In DK1, spot is 100 EUR/MWh plus the UTC time in hours. DK2's prices are 1000 more."""
    more = 1000 * (area == "DK2")
    spot = more + 100 + at.hour + at.minute / 60
    if dataset == "mFRRCapacityMarket":
        return {"UpPriceEUR": more + 30, "DownPriceEUR": more + 2}
    if dataset == "MfrrEnergyActivationMarket":
        return {"mFRRLocalUpMW": at.hour % 2 * 61 or None, "mFRRLocalDownMW": None if at.hour % 2 else 97}
    if dataset != "ImbalancePrice":
        return {"SpotPriceEUR" if dataset == "Elspotprices" else "DayAheadPriceEUR": spot}
    return {
        "mFRRMarginalPriceUpEUR": spot + 200,
        "mFRRMarginalPriceDownEUR": spot - 150,
        "ImbalancePriceEUR": spot + 7,
        "DominatingDirection": at.hour % 3 - 1,
    }


def published(dataset, at, area):
    """West Denmark in 2025, from the reference tables."""
    file = {"mFRRCapacityMarket": "mfrr_cap", "ImbalancePrice": "imbalance"}.get(dataset, "spot")
    row = table(file).get(f"{at:%Y-%m-%d %H:%M:%S}") if area == "DK1" else None
    columns = generated(dataset, at, area)
    cells = row and {name: row["spot_price_eur" if file == "spot" else name] for name in columns}
    return cells and {name: float(cell) if cell else None for name, cell in cells.items()}


@cache
def table(file):
    with shared(f"data/energinet-dk1/{file}_DK1_2025.csv").open() as stream:
        return {row.get("TimeUTC") or row["hour_utc"]: row for row in csv.DictReader(stream)}


class EnergiDataService:
    """Time stands still for it unless `seconds` is moved on, so each data set may be asked for once."""

    def __init__(self, values=generated):
        self.values, self.seconds, self.free_from, self.refused = values, 0, {}, 0

    def __call__(self, path, query):
        dataset = path.removeprefix("/dataset/")
        if dataset not in DATASETS:
            return 404
        if (wait := self.free_from.get(dataset, -inf) - self.seconds) > 0:
            self.refused += 1
            return 429, {"Retry-After": ceil(wait)}, b"Rate limit is exceeded."
        self.free_from[dataset] = self.seconds + (300 if dataset == "Elspotprices" else 60)
        try:
            records = self._records(dataset, query)
        except (ValueError, KeyError) as error:
            return 400, {}, f"Invalid: {error}".encode()
        page = records[int(query.get("offset", 0)) :][: int(query.get("limit", 100)) or None]
        return json.dumps({"total": len(page), "dataset": dataset, "records": page}).encode()

    def _records(self, dataset, query):
        time_column, step, since, until = DATASETS[dataset]
        zone = UTC if query.get("timezone") == "UTC" else DANISH
        start, end = (
            datetime.strptime(query[edge], "%Y-%m-%dT%H:%M").replace(tzinfo=zone).astimezone(UTC)
            for edge in ("start", "end")
        )
        sort_column, order = query.get("sort", f"{time_column} desc").split()
        if query.keys() - PARAMETERS or sort_column != time_column:
            raise ValueError(query)
        start, end = max(start, since), min(end, until)
        areas = json.loads(query.get("filter", "{}")).get("PriceArea", ["DK1", "DK2", "SE4"])
        rows = [
            {time_column: f"{at:%Y-%m-%dT%H:%M:%S}", "PriceArea": area} | values
            for at in (start + i * step for i in range((end - start) // step))
            for area in areas
            if (values := self.values(dataset, at, area))
        ]
        if columns := query.get("columns"):
            rows = [{name: row[name] for name in columns.split(",")} for row in rows]
        return rows if order.lower() == "asc" else rows[::-1]
