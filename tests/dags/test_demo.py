import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.lengthy]


def test_the_demo_plays_a_whole_day_whatever_an_earlier_demo_or_the_users_airflow_left(tmp_path):
    (tmp_path / ".flexops/demo").mkdir(parents=True)
    (tmp_path / ".flexops/demo/airflow.db").write_text("left by an interrupted demo")
    theirs = tmp_path / "production.db"
    done = subprocess.run(
        [Path(sys.executable).with_name("flexops"), "demo"],
        cwd=tmp_path,
        env=os.environ | {"AIRFLOW__DATABASE__SQL_ALCHEMY_CONN": f"sqlite:///{theirs}"},
        capture_output=True,
        text=True,
        timeout=600,
    )

    assert done.returncode == 0
    # On some dates a run of activations leaves less headroom than was awarded.
    assert [
        line for line in done.stderr.splitlines() if not re.match("Note: |Warning: No bid stood", line)
    ] == []
    tasks = [line.split()[0] for line in done.stdout.splitlines() if line.strip()]
    order = ["ingest", "validate", "baseline", "curve", "offer", "submit_reserve", "12:00", "23:00", "settle"]
    assert [task for task in dict.fromkeys(tasks) if task in order] == order
    assert list(tmp_path.glob(".flexops/demo/**/curves/site=four-homes/day=*/*.parquet"))
    assert re.search(r"submit_reserve +reserve: revision 1 accepted", done.stdout)
    called, delivered = re.search(r"(?s)Activated and delivered.*?Total +(\S+) +(\S+)", done.stdout).groups()
    assert float(delivered) > 0.9 * float(called) > 0
    billed = re.search(r"Bills total (\S+) EUR", done.stdout)[1]
    assert billed in re.search(r"(?s)Bills, in EUR.*?Total(.*?)\n", done.stdout)[1].split()
    assert not theirs.exists()
