import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def test_the_demo_ends_in_a_receipt_whatever_an_earlier_demo_or_the_users_airflow_left(tmp_path):
    (tmp_path / ".flexops/demo").mkdir(parents=True)
    (tmp_path / ".flexops/demo/airflow.db").write_text("left by an interrupted demo")
    theirs = tmp_path / "production.db"
    done = subprocess.run(
        [Path(sys.executable).with_name("flexops"), "demo"],
        cwd=tmp_path,
        env=os.environ | {"AIRFLOW__DATABASE__SQL_ALCHEMY_CONN": f"sqlite:///{theirs}"},
        capture_output=True,
        text=True,
        timeout=300,
    )

    assert (done.returncode, done.stderr) == (0, "")
    tasks = [line.split()[0] for line in done.stdout.splitlines() if line.strip()]
    order = ["ingest", "validate", "baseline", "curve", "offer", "submit", "Receipt"]
    assert [task for task in dict.fromkeys(tasks) if task in order] == order
    assert list(tmp_path.glob(".flexops/demo/**/curves/site=four-homes/day=*/*.parquet"))
    assert not theirs.exists()
