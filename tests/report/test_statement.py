import shutil
from datetime import timedelta

import pytest

import flexops as api
from flexops.cli import main
from tests.report.books import checked_total
from tests.report.pages import table
from tests.sites import DAY, battery, fields, home, pv, reserve, shared, write_site

pytestmark = pytest.mark.slow

ODD = "<b>O'Neil/1</b>"


def statements(out):
    return {file.name: file.read_text() for file in sorted((out / "statements").rglob("*.html"))}


def amounts(page, name):
    return {row[0]: float(row[-1].replace(",", "")) for row in table(page, name)}


@pytest.fixture(scope="module")
def month(tmp_path_factory):
    """For two days, a roof sells 1 kW to its neighbour and 1 kW to its retailer. A battery stands by."""
    folder = tmp_path_factory.mktemp("month")
    members = (
        home(pv(2), id="sunny"),
        home(id=ODD, load_kw=1),
        home(battery(wear_eur_per_kwh=0.5), id="keeper"),
    )
    top = {"pool": {"price": 0.1, "fee": 0.01}, "reserve": reserve(), "control": {"horizon_hours": 3}}
    site = write_site(folder / "site", fields(*members, **top))
    api.backtest(site, DAY, DAY + timedelta(1), strategies=["firm"], out=folder / "out")
    with pytest.raises(SystemExit, match="0"):
        main(["bills", str(site), "--month", "2024-05", "--out", str(folder / "out")])
    return folder


def test_a_statement_has_its_kwh_and_prices_and_adds_up_to_the_members_bills(month):
    neighbour, _, sunny = statements(month / "out").values()
    assert table(neighbour, "retailer")[0] == ["Pool fee", "48.00", "0.010", "0.48"]
    assert table(neighbour, "community")[0] == ["Bought from the pool", "48.00", "0.100", "4.80"]
    # Alone, 48 kWh cost 0.20 each, and 96 kWh bring 0.05.
    assert list(amounts(neighbour, "gain").items())[:2] == [
        ("What you would have paid alone", 9.6),
        ("What the pool gave", -4.32),
    ]
    assert list(amounts(sunny, "gain").values())[:2] == [-4.8, -2.4]
    stored = api.query(
        month / "out", "SELECT sum(bill_eur), sum(gain_eur) FROM bills GROUP BY member ORDER BY member"
    )
    for page, (bill, gain) in zip(statements(month / "out").values(), stored.rows(), strict=True):
        assert float(checked_total(page)) == pytest.approx(bill)
        assert amounts(page, "gain")["What selling gave"] == pytest.approx(-gain)
        assert amounts(page, "community")["Flexibility credit"] < 0
        assert "a replay of past prices, so no money is due" in page


def test_a_statement_names_no_other_member_and_keeps_a_name_as_text(month):
    neighbour, keeper, _ = statements(month / "out").values()
    assert "&lt;b&gt;O&#39;Neil/1&lt;/b&gt;" in neighbour
    assert not any(name in neighbour for name in (ODD, "sunny", "keeper"))
    assert not any(name in keeper for name in ("Neil", "sunny"))


@pytest.mark.parametrize(
    ("asked", "cause"), [("2024-06", "It has bills for 2024-05."), ("May", "like 2026-03")]
)
def test_a_month_without_bills_is_bad_input(month, flexops, asked, cause):
    done = flexops("bills", month / "site", "--month", asked, "--out", month / "out")
    assert (done.status, cause in " ".join(done.err.replace("│", "").split())) == (2, True)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.lengthy
def test_a_statement_fits_a_phone_and_a_whole_month_prints_on_one_sheet(month):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page = browser.new_page(viewport={"width": 360, "height": 800}, offline=True)
        page.set_content(next(iter(statements(month / "out").values())))
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        more_days = "body => { for (let i = 0; i < 29; i++) body.append(body.rows[0].cloneNode(true)) }"
        page.locator("[aria-label=days] tbody").evaluate(more_days)
        assert page.pdf(format="A4").count(b"/Type /Page\n") == 1


@pytest.mark.long
def test_over_a_danish_week_gains_add_up_to_the_backtests_and_statements_to_the_bills(tmp_path, flexops):
    site, days = shared("cases/denmark-2025"), ("--from", "2025-10-13", "--to", "2025-10-19")
    said = flexops("backtest", site, *days, "--out", tmp_path).out
    assert flexops("bills", site, "--month", "2025-10", "--out", tmp_path).status == 0
    gain = api.query(tmp_path, "SELECT sum(gain_eur) FROM backtest WHERE strategy = 'firm'").item()
    assert f"Selling adds {gain:.2f} EUR" in said
    pages = statements(tmp_path)
    assert sum(
        eur
        for page in pages.values()
        for what, eur in amounts(page, "gain").items()
        if "What selling" in what
    ) == pytest.approx(-gain)
    for member, eur in api.query(tmp_path, "SELECT member, sum(bill_eur) FROM bills GROUP BY 1").rows():
        assert float(checked_total(pages[f"{member}.html"])) == pytest.approx(eur)
