"""Open-Meteo's weather forecast: temperature, and the power of PV arrays under it."""

from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime
from typing import Annotated, ClassVar, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, model_validator

from flexops.core.fields import FieldError, Name, Positive, Section, Share, Url
from flexops.core.time import DAY, HOUR
from flexops.sources.services.documents import UnreadableReply, json_tree
from flexops.sources.services.values import Value, market_day, number
from flexops.sources.services.web_source import Get, Pairs, WebSource

_VARIABLES = {
    "temperature_2m": ("temperature", "°C"),
    "shortwave_radiation": ("global_irradiance", "W/m²"),
    "diffuse_radiation": ("diffuse_irradiance", "W/m²"),
}
_POWER_PER_KELVIN = -0.004
_PUBLIC_ROOTS = ("https://api.open-meteo.com/v1", "https://customer-api.open-meteo.com/v1")
# The forecast host refuses a day over 93 days back, and may hold values for only two months. With a key it is
# asked for all that it allows, since the cheapest plan does not include the historical host.
_RECENT, _RECENT_WITH_KEY = 60 * DAY, 90 * DAY


class Array(Section):
    """PV panels that face one way. Arrays with the same `series` are added up."""

    series: Name
    """Your name for its power, in kW."""
    peak_kw: Positive = 1
    """At 1, the series is per kW of peak power, and members can share it with `scale`."""
    tilt: Annotated[float, Field(ge=0, le=90)]
    """Degrees from flat."""
    azimuth: Annotated[float, Field(ge=0, le=360)]
    """Degrees clockwise from north: 90 is east, and 180 is south."""
    losses: Share = 0.14
    """The share lost to dirt, wiring and the inverter."""


class OpenMeteo(WebSource):
    """The hourly weather forecast of Open-Meteo for one place, in one request however many arrays it has."""

    type: Literal["open_meteo"] = "open_meteo"
    base_url: Url = "https://api.open-meteo.com/v1"
    """The root of its API. Unless it names a server of your own, the host follows the key and the day."""
    series: Pairs = ()
    """Your name for the `temperature`, in °C."""
    latitude: Annotated[float, Field(ge=-90, le=90)]
    """Degrees north."""
    longitude: Annotated[float, Field(ge=-180, le=180)]
    """Degrees east."""
    arrays: tuple[Array, ...] = ()
    """The PV power to work out."""
    token_env: str | None = None
    """The environment variable that holds the key of a paid plan."""

    USUAL_SERIES: ClassVar[str] = "temperature"

    @model_validator(mode="after")
    def _names_its_series(self) -> Self:
        if self.series or not self.arrays:
            self._require_series_among([name for name, _ in _VARIABLES.values()])
        for i, array in enumerate(self.arrays):
            if array.series in dict(self.series):
                raise FieldError(f"is {array.series}, which is taken. Rename it.", "arrays", i, "series")
        return self

    def names(self) -> list[str]:
        return [*super().names(), *dict.fromkeys(array.series for array in self.arrays)]

    def credentials(self, token: str) -> tuple[dict[str, str], dict[str, str]]:
        return {}, {"apikey": token}

    def subject(self) -> tuple[object, ...]:
        return self.latitude, self.longitude

    def days_a_request(self, first: date) -> int:
        longest = super().days_a_request(first)
        return min(longest, self._historical_days(first) or longest)

    def root(self, first: date) -> str:
        if self.base_url not in _PUBLIC_ROOTS:
            return self.base_url
        plan = "customer-" if self.token_env else ""
        api = "historical-forecast-api" if self._historical_days(first) else "api"
        return f"https://{plan}{api}.open-meteo.com/v1"

    def _historical_days(self, first: date) -> int:
        """How many days from `first` on are too old for the forecast host."""
        recent = market_day(datetime.now(UTC)) - (_RECENT_WITH_KEY if self.token_env else _RECENT)
        return max((recent - first).days, 0) if self.base_url in _PUBLIC_ROOTS else 0

    def replies(self, first: date, last: date, get: Get) -> Iterator[bytes]:
        place = {"latitude": str(self.latitude), "longitude": str(self.longitude)}
        # A market day starts on the UTC day before.
        days = {"start_date": str(first - DAY), "end_date": str(last), "timezone": "GMT"}
        yield from get("/forecast", place | days | {"hourly": ",".join(_VARIABLES)})

    def parse(self, document: bytes, zone: ZoneInfo) -> list[Value]:
        return parse(document)

    def named(self, values: Sequence[Value]) -> list[Value]:
        return super().named(values) + (self._power(values) if self.arrays and values else [])

    def _power(self, values: Sequence[Value]) -> list[Value]:
        # Imported here so that loading a site file does not load them.
        import pandas as pd
        from pvlib import irradiance, pvsystem, solarposition, temperature

        names = [name for name, _ in _VARIABLES.values()]
        weather = pd.DataFrame(values).pivot_table("value", "start", "series").reindex(columns=names).dropna()
        if weather.empty:
            return []
        starts = weather.index.to_pydatetime()
        weather.index += HOUR / 2
        air, total, diffuse = (weather[name] for name in names)
        sun = solarposition.get_solarposition(weather.index, self.latitude, self.longitude)
        zenith, space = sun["apparent_zenith"], irradiance.get_extra_radiation(weather.index)
        direct = irradiance.dni(total, diffuse, zenith).fillna(0).clip(0, space)

        power = dict.fromkeys((array.series for array in self.arrays), 0 * air)
        for array in self.arrays:
            light = irradiance.get_total_irradiance(
                array.tilt, array.azimuth, zenith, sun["azimuth"], direct, total, diffuse
            )["poa_global"]
            dc = pvsystem.pvwatts_dc(light, temperature.faiman(light, air), array.peak_kw, _POWER_PER_KELVIN)
            power[array.series] = power[array.series] + (dc * (1 - array.losses)).clip(0, array.peak_kw)
        return [
            Value(name, start, start + HOUR, kw, "kW")
            for name, series in power.items()
            for start, kw in zip(starts, series, strict=True)
        ]


def recognises(head: bytes) -> bool:
    return head.lstrip().startswith(b"{") and b'"generationtime_ms"' in head


def parse(document: bytes) -> list[Value]:
    """Radiation is the mean of the hour before its stamp. Temperature is an instant, so two make an hour."""
    reply = json_tree(document)
    hourly, offset = reply["hourly"], reply["utc_offset_seconds"]
    stamps = [
        datetime.fromtimestamp(
            stamp if isinstance(stamp, int) else datetime.fromisoformat(f"{stamp}Z").timestamp() - offset, UTC
        )
        for stamp in hourly["time"]
    ]
    values = []
    for variable, (name, unit) in _VARIABLES.items():
        if variable not in hourly:
            continue
        if reply["hourly_units"][variable] != unit:
            raise UnreadableReply(f"does not give {variable} in {unit}. Ask for that unit.")
        given = {at: number(v) for at, v in zip(stamps, hourly[variable], strict=True) if v is not None}
        if name == "temperature":
            given = {at: (given[at - HOUR] + v) / 2 for at, v in given.items() if at - HOUR in given}
        values += [Value(name, end - HOUR, end, value, unit) for end, value in given.items()]
    return values
