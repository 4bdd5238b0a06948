"""What a live day was run on, kept for its settlement: the site file, and each hour's forecast.

By then the file may have other members or tariffs, and the sources may hold what no plan could know.
"""

import io
from datetime import date, datetime
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile, ZipInfo

import numpy as np

from flexops.core.errors import FlexopsError
from flexops.core.time import Horizon
from flexops.pipeline.feed import Forecast
from flexops.pipeline.key import Mode
from flexops.pipeline.run import Run
from flexops.site.file import site_from
from flexops.site.inputs import Inputs
from flexops.site.schema import Site, Written
from flexops.store.parquet import Store

_SITE, _MEMBERS = "site.yaml", "members"
_FORECAST = "forecast-"


def keep_as_run(run: Run, known: Forecast) -> None:
    if run.mode is not Mode.LIVE:
        return
    keep_site(run.store, run.site, run.day)
    if run.site.sells:
        names = list(known.inputs.series)
        values, unknown = ([own[name] for name in names] for own in (known.inputs.series, known.unknown))
        np.savez_compressed(data := io.BytesIO(), names=names, values=values, unknown=unknown)
        run.store.put_work(*run.place, _forecast_name(run.at), data.getvalue())


def keep_site(store: Store, site: Site, day: date) -> None:
    if site.written:
        with ZipFile(data := io.BytesIO(), "w") as archive:
            archive.writestr(ZipInfo(_SITE), site.written.text, ZIP_DEFLATED)
            archive.writestr(ZipInfo(_MEMBERS), site.written.members, ZIP_DEFLATED)
        store.mark_live(site.name, day, data.getvalue())


def site_as_run(store: Store, site: Site, day: date) -> Site:
    """As the day's last live reschedule read it, but with today's sources, which may hold its late data."""
    if not (kept := store.live_mark(site.name, day)):
        return site
    try:
        with ZipFile(io.BytesIO(kept)) as archive:
            written = Written(archive.read(_SITE).decode(), archive.read(_MEMBERS))
    except (BadZipFile, KeyError):
        raise FlexopsError(
            f"The site file that {store.root}/_live keeps for {day} is damaged. Settle it with current_site."
        ) from None
    if written == site.written:
        return site
    return site_from(written, site.file).model_copy(update={"sources": site.sources})


def forecast_as_run(run: Run, horizon: Horizon) -> Forecast | None:
    """That of the reschedule at the horizon's start, if it is kept and reaches as far."""
    if (data := run.store.get_work(*run.place, _forecast_name(horizon.start))) is None:
        return None
    with np.load(io.BytesIO(data)) as kept:
        names, values, unknown = kept["names"].tolist(), kept["values"], kept["unknown"]
    if not names or values.shape[1] < len(horizon):
        return None
    series, marks = (dict(zip(names, rows[:, : len(horizon)], strict=True)) for rows in (values, unknown))
    return Forecast(Inputs(horizon, series), marks)


def drop_forecasts(store: Store, site: Site, day: date) -> None:
    store.drop_work(site.name, day, starting=_FORECAST)


def _forecast_name(at: datetime) -> str:
    return f"{_FORECAST}{at.timestamp():.0f}"
