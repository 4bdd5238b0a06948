import subprocess
import sys

import pytest

SCRIPT = """
import importlib, sys
from flexops.deploy.scheduler import PRELOADED
for module in PRELOADED:
    importlib.import_module(module)
print({"pyomo", "polars"} & set(sys.modules))
"""


@pytest.mark.slow
def test_what_the_scheduler_loads_before_it_forks_brings_no_polars(tmp_path):
    environment = {"AIRFLOW_HOME": str(tmp_path), "HOME": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
    assert done.stdout.splitlines()[-1:] == ["{'pyomo'}"], done.stderr
