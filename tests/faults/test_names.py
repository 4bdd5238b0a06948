"""One site whose every name is awkward, from its plan to its exports."""

import csv
import gc
import html
import tempfile
import zipfile
from xml.etree import ElementTree

import polars as pl
import pytest

from flexops.core.basis import Mode
from flexops.market.sandbox import serve
from flexops.pipeline.hourly import steps
from flexops.pipeline.replayed_market import sandbox_rules
from flexops.pipeline.settlement.bills import settle
from flexops.pipeline.settlement.closing import close_day
from tests.faults.day import tops
from tests.faults.worker import play
from tests.runs import runs
from tests.sites import DAY, at, battery, fields, home, reserve, window, write_site

pytestmark = pytest.mark.slow

SITE, MEMBER, ASSET, WINDOW = (
    f"""=1+1/../../{kind}\\ "a" O'b </script><i>&amp; {{{{ 7*7 }}}} 5%s%2F""" for kind in "smaw"
)
NAMES = {"site": SITE, "member": MEMBER, "asset": ASSET, "window": WINDOW}
QUERY = 'SELECT DISTINCT site, member, asset, "window" FROM step_schedules JOIN bills USING (site, member)'


def test_awkward_names_stay_text_from_plan_to_export(flexops, solver, tmp_path, monkeypatch):
    member = home(battery(id=ASSET), id=MEMBER, load_kw=6)
    flexibility = {"windows": [window(18, 19, "up", id=WINDOW)], "tolerance_kw": 5}
    site = fields(member, name=SITE, flexibility=flexibility, reserve=reserve(), solver={"name": solver})
    folder, out, scratch = write_site(tmp_path / "site", site), tmp_path / "a/b/out", tmp_path / "a/b/tmp"
    scratch.mkdir(parents=True)
    monkeypatch.chdir(scratch)
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))

    planned = flexops("plan", folder, "--day", DAY, "--out", out)
    assert (planned.status, WINDOW in planned.out) == (0, True)
    with serve(rules_of=sandbox_rules({SITE: folder}.get)) as sandbox:
        for name, value in sandbox.environment.items():
            monkeypatch.setenv(name, value)
        play(runs(folder, out, Mode.REHEARSAL).day_ahead(DAY), "ingest")
        (held,) = sandbox.buyer.held(SITE, product="curves")
        assert tops(held.book) == {WINDOW: 5}
        hour = runs(folder, out, Mode.REHEARSAL).hourly(at(18))
        for step in (steps.listen, steps.observe, steps.reschedule, steps.bid):
            step(hour)
        close_day(closing := runs(folder, out, Mode.REHEARSAL).settlement(DAY))
        settle(closing)
    assert set(hour.store.read("activations", SITE, DAY)["window"].drop_nulls()) == {WINDOW}
    assert set(hour.store.read("dispatch", SITE, DAY)["member", "asset"].rows()) == {(MEMBER, ASSET)}

    assert flexops("report", folder, "--day", DAY, "--out", out).status == 0
    page = hour.store.read_page("day", SITE, DAY)
    assert "</script><i>" not in page
    assert all(name in html.unescape(page) for name in (SITE, MEMBER, WINDOW))

    for ending in ("parquet", "csv", "xlsx"):
        assert flexops("sql", "--out", out, QUERY, "--to", out / f"names.{ending}").status == 0
    assert pl.read_parquet(out / "names.parquet").to_dicts() == [NAMES]
    with (out / "names.csv").open(encoding="utf-8-sig") as lines:
        assert list(csv.DictReader(lines)) == [{kind: f"'{name}" for kind, name in NAMES.items()}]
    with zipfile.ZipFile(out / "names.xlsx") as book:
        assert b"<f>" not in book.read("xl/worksheets/sheet1.xml")
        assert set(ElementTree.XML(book.read("xl/sharedStrings.xml")).itertext()) >= set(NAMES.values())

    gc.collect()
    outside = [file for file in tmp_path.rglob("*") if file.is_file() and not file.is_relative_to(out)]
    assert outside == [folder / "site.yaml"]
