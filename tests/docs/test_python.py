import re
from pathlib import Path

import pytest

from flexops import Backtest, Plan
from flexops.api.results import tables_of

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.slow
@pytest.mark.lengthy
def test_the_api_pages_example_runs_on_a_new_site(flexops, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flexops("init", "my-site")
    exec(
        re.search(r"(?s)```python\n(.*?)```", (DOCS / "reference/python-api.md").read_text())[1], names := {}
    )
    assert names["plan"].curves["energy_kwh"].max() > 0
    assert names["past"].backtest["strategy"].to_list() == ["none", "firm"]


@pytest.mark.parametrize("result", [Plan, Backtest])
def test_the_api_page_lists_every_frame(result):
    listed = ", ".join(f"`{table}`" for table in tables_of(result))
    assert f"| `{result.__name__}` | {listed}" in (DOCS / "reference/python-api.md").read_text()
