"""The how-to that sizes a battery, as it is written."""

import re
from pathlib import Path

import pytest

from tests.docs.test_tutorial import printed

PAGE = (Path(__file__).parents[2] / "docs/how-to/compare.md").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.lengthy
def test_its_commands_print_its_table(tmp_path):
    said = " ".join(printed("".join(re.findall(r"```sh\n(.*?)```", PAGE, re.S)), tmp_path).split())
    rows = re.findall(r"^\| (\d+\+.*) \|$", PAGE, re.M)
    assert len(rows) == 3 and all(row.replace(" | ", " ") in said for row in rows)
