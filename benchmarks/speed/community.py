"""Generated communities of any size: PV, batteries, two V2G cars a home, three tariffs, 15-minute steps."""

from datetime import date
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import yaml

from flexops.core.time import Horizon

DAY = date(2024, 5, 15)
_ZONE = "Europe/Lisbon"
_HOUR = np.arange(96) / 4


def generate(homes: int, folder: Path, reserve: bool = False, resale: bool = False) -> Path:
    """Home n is the same in a community of any size. With `resale`, a third buy well below the others."""
    by_day, peak = (_HOUR >= 8) & (_HOUR < 22), (_HOUR >= 18) & (_HOUR < 21)
    series: dict[str, Any] = {
        "time": [start.isoformat() for start in Horizon.of_day(DAY, ZoneInfo(_ZONE), 15).local],
        "usual": np.select([peak, by_day], [0.24, 0.175], 0.11),
        "sharp": np.select([peak, by_day], [0.30, 0.166], 0.099),
        "gentle": np.select([peak, by_day], [0.23, 0.18], 0.12),
    }
    windows = [
        {"id": "noon", "start": "11:00", "end": "14:00", "direction": "down"},
        {"id": "evening", "start": "19:00", "end": "22:00", "direction": "up"},
    ]
    members = [_home(number, series) for number in range(1, homes + 1)]
    site = {
        "name": f"generated-{homes}",
        "timezone": _ZONE,
        "sources": [{"type": "file", "path": "series.csv", "known": "ahead"}],
        "tariff": {"buy": "usual", "sell": 0.045},
        "pool": {"price": 0.08, "fee": 0.0106},
        "members": members,
        "flexibility": {"tolerance_kw": homes / 4, "max_price": 0.3, "windows": windows},
    }
    if resale:
        series["cheap"] = series["usual"] - 0.04
        for member in members[::3]:
            member["tariff"] = {"buy": "cheap"}
    if reserve:
        need = np.repeat(np.random.default_rng(0).choice([-1.0, 0, 1], 24), 4)
        series |= {"need": need, "up": 0.06 + 0.2 * (need > 0), "down": 0.06 - 0.1 * (need < 0)}
        prices = {"capacity_price": 0.015, "reference_price": 0.06, "up_price": "up", "down_price": "down"}
        site |= {"flexibility": {}, "reserve": prices | {"direction": "need", "shortfall_price": 0.15}}
    folder.mkdir(parents=True, exist_ok=True)
    pl.DataFrame(series).write_csv(folder / "series.csv", float_precision=4)
    (folder / "site.yaml").write_text(yaml.safe_dump(site, sort_keys=False))
    return folder


def _home(number: int, series: dict[str, Any]) -> dict[str, Any]:
    rng, name = np.random.default_rng(number), f"h{number}"

    def between(low: float, high: float) -> float:
        return round(float(rng.uniform(low, high)), 2)

    def named(suffix: str, values: Any) -> str:
        series[f"{name}_{suffix}"] = values
        return f"{name}_{suffix}"

    def store(kind: str, least_kwh: float, most_kwh: float) -> dict[str, Any]:
        efficiency = between(0.88, 0.97)
        losses = {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}
        return {"type": kind, "capacity_kwh": between(least_kwh, most_kwh)} | losses

    assets: list[dict[str, Any]] = []
    if rng.random() < 0.8:
        sun = np.sin(np.pi * (_HOUR - 6.5) / 14).clip(min=0) ** 2 * ((_HOUR > 6.5) & (_HOUR < 20.5))
        assets.append(
            {"id": "pv", "type": "pv", "power_kw": named("pv", between(1, 5) * sun * rng.uniform(0.8, 1, 96))}
        )
        if rng.random() < 0.75:
            assets.append(
                {"id": "battery", "power_kw": between(2, 5), "wear_eur_per_kwh": 0.01}
                | store("battery", 5, 14)
            )
    for car in ("ev1", "ev2"):
        away = (between(6, 10) <= _HOUR) & (between(12, 21) > _HOUR)
        rating = float(rng.choice([7.4, 11]))
        diary = {
            "plugged": named(f"{car}_plugged", 1.0 * ~away),
            "driving_kw": named(f"{car}_driving", away * between(3, 14) * 4 / away.sum()),
        }
        limits = {"soc_min": 0.2, "charge_kw": rating, "discharge_kw": rating, "wear_eur_per_kwh": 0.03}
        assets.append({"id": car} | store("ev", 39, 85) | limits | diary)
    shape = 1 + 0.6 * np.exp(-((_HOUR - 8) ** 2) / 2) + 1.5 * np.exp(-((_HOUR - 20) ** 2) / 5)
    load = named("load", between(0.2, 0.9) * shape * rng.gamma(8, 1 / 8, 96))
    tariff = {0: {"buy": "sharp"}, 12: {"buy": "gentle"}}.get(number % 25, {})
    return {
        "id": name,
        "contracted_kw": float(rng.choice([13.8, 17.25])),
        "load_kw": load,
        "tariff": tariff,
        "assets": assets,
    }
