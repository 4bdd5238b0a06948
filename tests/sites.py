"""Small sites for tests, made in memory or written to a folder."""

import importlib.util
import sys
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import yaml

from flexops.model.problem import Problem
from flexops.planning.budget import Budget
from flexops.planning.day_ahead.baseline import plan_baseline
from flexops.planning.day_ahead.curve import plan_curve
from flexops.site.inputs import Inputs
from flexops.site.schema import Site

DAY = date(2024, 5, 15)
PAST = 7 * 24
SHARED = Path(__file__).parents[2] / "shared"
SOLVERS = ("highs", "cbc")
LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1}


def fields(*members, **top):
    defaults = {"name": "test", "timezone": "UTC", "step_minutes": 60, "tariff": {"buy": 0.2, "sell": 0.05}}
    if "flexibility" in top:
        defaults["sandbox"] = {"curve_price": top["flexibility"].get("max_price", 0.3) / 2}
    return defaults | {"members": list(members)} | top


def home(*assets, id="home", **more):
    return {"id": id, "contracted_kw": 20, "assets": list(assets)} | more


def battery(**more):
    return {"id": "battery", "type": "battery", "capacity_kwh": 10, "power_kw": 5} | LOSSLESS | more


def car(**more):
    return {"id": "car", "type": "ev", "capacity_kwh": 40, "charge_kw": 4} | LOSSLESS | more


def tank(**more):
    """3600 / 4.186 litres hold exactly 1 kWh for each kelvin."""
    return {"id": "tank", "type": "water_heater", "volume_l": 3600 / 4.186, "loss_w_per_k": 0} | more


def pv(power_kw, **more):
    return {"id": "pv", "type": "pv", "power_kw": power_kw} | more


def window(start, end, direction, shape="flat", id=None):
    clocks = {"start": f"{start:02}:00", "end": f"{end:02}:00"}
    return {"id": id or f"{direction}-{start}", "direction": direction, "shape": shape} | clocks


def hourly(otherwise=0.0, **spans):
    """24 values: hourly(1, h3=5, h10_12=7) is 5 in hour 3, 7 in hours 10 and 11, and 1 elsewhere."""
    values = np.full(24, float(otherwise))
    for span, value in spans.items():
        first, _, last = span[1:].partition("_")
        values[int(first) : int(last or int(first) + 1)] = value
    return values


def problem(site, day=DAY, solver="highs", **series):
    """Hourly series are held over shorter steps."""
    site = Site.model_validate(site | {"solver": {"name": solver} | site.get("solver", {})})
    horizon = site.horizon(day)
    held = {name: np.repeat(values, len(horizon) // len(values)) for name, values in series.items()}
    return Problem(site, Inputs(horizon, held))


def baseline_of(problem):
    return plan_baseline(problem, Budget(120))


def curve_of(problem, index=0, baseline=None):
    chosen = problem.site.flexibility.windows[index]
    return plan_curve(problem, baseline or baseline_of(problem), chosen, Budget(120))


def net_cost(curve, price):
    return min(step.cost_eur - price * step.energy_kwh for step in curve.steps)


def write_site(folder, site, day=DAY, **series):
    made = problem(site, day, **series)
    folder.mkdir(parents=True, exist_ok=True)
    if series:
        stamps = [start.isoformat() for start in made.horizon.local]
        pl.DataFrame({"time": stamps} | dict(made.inputs.series)).write_csv(folder / "series.csv")
        site = {"sources": [{"type": "file", "path": "series.csv", "known": "ahead"}]} | site
    (folder / "site.yaml").write_text(yaml.safe_dump(site, sort_keys=False))
    return folder


def random_site(seed):
    """Two or three homes with every kind of asset, and prices that tempt a solver to cheat."""
    rng = np.random.default_rng(seed)

    def uniform(low, high, size=None):
        return np.round(rng.uniform(low, high, size), 3).tolist()

    def store(**more):
        losses = {"charge_efficiency": uniform(0.85, 1), "discharge_efficiency": uniform(0.85, 1)}
        costs = {"loss_per_hour": uniform(0, 0.003), "wear_eur_per_kwh": uniform(0, 0.02)}
        return losses | costs | {"soc_start": uniform(0.4, 0.6), "soc_min": 0.1, "soc_max": 0.9} | more

    spot = np.array(uniform(0.02, 0.15, 24)) - hourly(h12_14=0.15) * (seed % 2)
    series, members = {"buy": spot + 0.05, "sell": spot, "cheap": spot + 0.04}, []
    for name in "abc"[: rng.integers(2, 4)]:
        series |= {
            f"{name}_load": uniform(0.1, 2, 24),
            f"{name}_pv": hourly(h8_17=1) * uniform(0, 4, 24),
            f"{name}_plugged": hourly(1, h8_13=0),
            f"{name}_driving": hourly(h8_13=uniform(0.5, 1.5)),
            f"{name}_draw": hourly(h7=uniform(0.5, 1.5), h20=1),
        }
        heater = {
            "volume_l": 120,
            "power_kw": 2,
            "start_c": 55,
            "comfort_c": 50,
            "max_c": 75,
            "ambient_c": 20,
        }
        trips = {"plugged": f"{name}_plugged", "driving_kw": f"{name}_driving"}
        choices = [
            pv(f"{name}_pv", curtailable=bool(rng.integers(2))),
            battery(**store(capacity_kwh=uniform(3, 10), power_kw=uniform(1, 4))),
            car(**store(discharge_kw=4 * int(rng.integers(2)), **trips)),
            tank(**heater, loss_w_per_k=1.5, draw_kw=f"{name}_draw", discomfort_eur_per_k_h=0.05),
        ]
        assets = [choices[i] for i in rng.choice(4, 2, replace=False)]
        members.append(home(*assets, id=name, load_kw=f"{name}_load", contracted_kw=uniform(5, 10)))
    if seed % 3 == 0:
        members[0]["tariff"] = {"buy": "cheap"}
    offered = window(11, 14, str(rng.choice(["up", "down"])), str(rng.choice(["flat", "free"])))
    flexibility = {"max_price": 0.3, "tolerance_kw": uniform(0.2, 2), "windows": [offered]}
    top = {"tariff": {"buy": "buy", "sell": "sell"}, "pool": {"price": 0.1, "fee": 0.012}}
    return fields(*members, flexibility=flexibility, **top), series


def shared(path):
    if not (SHARED / path).exists():
        pytest.skip("needs the reference material in ../shared, which may not be redistributed")
    return SHARED / path


def yardstick():
    """The independent textbook model."""
    spec = importlib.util.spec_from_file_location("yardstick", shared("yardstick.py"))
    module = sys.modules["yardstick"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def reserve(**more):
    prices = {"capacity_price": 0.01, "reference_price": 0.05, "up_price": 0.05, "down_price": 0.05}
    return prices | {"direction": 0, "shortfall_price": 0.5} | more


def at(hour, day=DAY):
    return datetime(day.year, day.month, day.day, tzinfo=UTC) + timedelta(hours=hour)


def recorded(folder, site, source=None, **series):
    """Hourly series from a week before `DAY`. By default they are known once they are over."""
    folder.mkdir(exist_ok=True)
    if series:
        stamps = [at(hour - PAST).isoformat() for hour in range(len(next(iter(series.values()))))]
        pl.DataFrame({"time": stamps} | series).write_csv(folder / "series.csv")
        site = site | {"sources": [{"path": "series.csv", "known": "after"} | (source or {})]}
    (folder / "site.yaml").write_text(yaml.safe_dump(site))
    return folder
