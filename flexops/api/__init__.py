"""The Python functions that users call. `flexops` itself exports them."""

from flexops.api.functions import backtest, compare, load_site, plan, query
from flexops.api.results import Backtest, Comparison, Plan
from flexops.site.schema import Site

__all__ = ["Backtest", "Comparison", "Plan", "Site", "backtest", "compare", "load_site", "plan", "query"]
