"""Airflow's scheduler, with the slowest modules loaded, so that each task forked from it starts sooner.

polars stays out, with all that imports it: it starts threads, which would not survive the fork.
"""

from importlib import import_module

PRELOADED = (
    "airflow.providers.standard.decorators.python",
    "airflow.providers.standard.decorators.sensor",
    "flexops.airflow.factory",
    "flexops.airflow.keys",
    "flexops.control.simulator",
    "flexops.market.json_api",
    "flexops.market.nordic.group",
    "flexops.market.sender",
    "flexops.market.uftp.records",
    "flexops.planning.real_time.reschedule",
    "flexops.planning.reserve.firm",
    "flexops.planning.lead_time",
    "flexops.sources.services.client",
    "jinja2",
    "plotly.basedatatypes",
    "requests",
    "tenacity",
)

if __name__ == "__main__":
    from airflow.__main__ import main

    from flexops.site.schema import Site

    for module in PRELOADED:
        import_module(module)
    Site.model_rebuild()
    main()  # type: ignore[no-untyped-call]
