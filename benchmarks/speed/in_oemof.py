"""The compact LP in oemof-solph: buses, converters and generic storages, solved by HiGHS through Pyomo."""

import time
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from oemof import solph
from oemof.solph import Flow, components

from benchmarks.speed.homes import Homes


def solve(site: Homes) -> dict[str, float]:
    began = time.monotonic()
    stamps = pd.date_range("2024-01-01", periods=site.periods + 1, freq=pd.Timedelta(hours=site.hours))
    system = solph.EnergySystem(timeindex=stamps, infer_last_interval=False)

    def added(node: Any) -> Any:
        system.add(node)
        return node

    pool, supplies, feeds = added(solph.Bus("pool")), [], []
    for i, (buy, sell) in enumerate(site.tariffs):
        supplies.append(added(solph.Bus(f"supply {i}", inputs={pool: Flow(variable_costs=site.fee)})))
        feeds.append(added(solph.Bus(f"feed {i}", outputs={pool: Flow()})))
        added(components.Source(f"buy {i}", outputs={supplies[i]: Flow(variable_costs=buy)}))
        added(components.Sink(f"sell {i}", inputs={feeds[i]: Flow(variable_costs=-sell)}))
    for home in site.homes:
        meter = {"inputs": {supplies[home.tariff]: Flow(nominal_capacity=home.contracted_kw)}}
        bus = added(
            solph.Bus(
                home.name, outputs={feeds[home.tariff]: Flow(nominal_capacity=home.contracted_kw)}, **meter
            )
        )
        added(components.Sink(f"{home.name} load", inputs={bus: Flow(nominal_capacity=1, fix=home.load_kw)}))
        if home.pv_kw.any():
            added(
                components.Source(
                    f"{home.name} pv", outputs={bus: Flow(nominal_capacity=1, maximum=home.pv_kw)}
                )
            )
        for store in home.stores:
            asset = store.asset
            discharge = Flow(
                nominal_capacity=1, maximum=store.discharge_kw, variable_costs=asset.wear_eur_per_kwh
            )
            storage = components.GenericStorage(
                store.name,
                inputs={bus: Flow(nominal_capacity=1, maximum=store.charge_kw)},
                outputs={bus: discharge},
                nominal_capacity=asset.capacity_kwh,
                initial_storage_level=asset.soc_start,
                balanced=False,
                min_storage_level=np.append(0, store.floor),
                max_storage_level=asset.soc_max,
                fixed_losses_absolute=store.driving_kw,
                inflow_conversion_factor=asset.charge_efficiency,
                outflow_conversion_factor=asset.discharge_efficiency,
            )
            added(storage)
    model = solph.Model(system)
    model.solve(solver="highs")
    return {"seconds": time.monotonic() - began, "cost_eur": pyo.value(model.objective)}
