"""The DAGs that flexops ships, for a DAG file in an Airflow of your own."""

import runpy
import sys

from flexops.core.bundle import bundled


def declare_dags() -> None:
    """As if dags/ were in that Airflow's folder. They are the installed release's, so no copy goes stale."""
    sys.path.append(str(bundled("dags")))
    runpy.run_path(str(bundled("dags/flexops_dags.py")))
