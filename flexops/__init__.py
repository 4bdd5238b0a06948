"""Sell the flexibility of an energy community or a plant. These names are the whole Python API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from flexops.core.errors import FlexopsError, InputError

if TYPE_CHECKING:
    from flexops.api import Backtest, Comparison, Plan, Site, backtest, compare, load_site, plan, query

__all__ = [
    "Backtest",
    "Comparison",
    "FlexopsError",
    "InputError",
    "Plan",
    "Site",
    "backtest",
    "compare",
    "load_site",
    "plan",
    "query",
]


def __getattr__(name: str) -> Any:
    # Every Airflow process imports this package, and the solvers take seconds to load.
    if name in __all__:
        return getattr(import_module("flexops.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
