"""A site that has only services and a meter export, from its sources to its offer."""

from datetime import timedelta

import pytest
import yaml

from flexops.core.errors import InputError
from flexops.deploy.home import Home
from flexops.deploy.rehearsal import rehearsal_of
from flexops.pipeline.day_ahead import inputs
from flexops.pipeline.feed import require_tokens
from flexops.store.parquet import Store
from tests.runs import moved, runs
from tests.sites import DAY, at, battery, fields, home, pv, window
from tests.sources.services.server import any_service

HEADER = "Mittauspisteen tunnus;Tuotteen tyyppi;Resoluutio;Yksikkötyyppi;Lukeman tyyppi;Alkuaika;Määrä;Laatu"


def write(folder, server, *sources, member=None, **more):
    spot = {"type": "entsoe", "base_url": server.url, "area": "FI", "series": "spot"}
    spot["token_env"] = "FLEXOPS_ENTSOE_TOKEN"
    site = fields(
        member or home(battery(), load_kw=1),
        name=folder.name,
        timezone="Europe/Helsinki",
        tariff={"buy": {"series": "spot", "add": 0.05}, "sell": "spot"},
        flexibility={"windows": [window(18, 20, "up")]},
        sources=[spot | more, *sources],
    )
    folder.mkdir(parents=True)
    (folder / "site.yaml").write_text(yaml.safe_dump(site))
    return folder


def spare_prices(folder):
    rows = "".join(f"{at(hour).isoformat()},0.07\n" for hour in range(-24, 48))
    (folder / "spare.csv").write_text(f"time,spot\n{rows}")


def test_tomorrows_prices_are_not_seen_before_the_auction_though_the_archive_has_them(server, tmp_path):
    run = runs(write(tmp_path / "site", server), tmp_path / "out").day_ahead(DAY)
    day = run.site.horizon(DAY)
    assert run.feed.forecast(day).unknown["spot"].all()
    assert not moved(run, DAY, run.at + timedelta(hours=5)).feed.forecast(day).unknown["spot"].any()
    assert run.feed.problems() == []


def test_a_missing_token_fails_a_check_but_a_run_takes_the_fallback(server, tmp_path):
    folder = write(
        tmp_path / "site", server, {"path": "spare.csv", "fallback": True}, token_env="UNSET_TOKEN"
    )
    spare_prices(folder)
    run = runs(folder, tmp_path / "out").day_ahead(DAY)
    with pytest.raises(InputError, match="UNSET_TOKEN is not set"):
        require_tokens(run.site)
    assert "UNSET_TOKEN is not set" in inputs.ingest(run).flags[0].message
    assert set(run.store.read("inputs", *run.place)["value"]) == {0.07}


def test_with_nothing_to_fall_back_on_the_error_names_the_dead_service(server, tmp_path):
    server.answer = lambda *_: 401
    run = runs(write(tmp_path / "site", server), tmp_path / "out").day_ahead(DAY)
    with pytest.raises(InputError, match=r"entsoe \(spot\) is down: it answered HTTP 401"):
        run.feed.forecast(run.site.horizon(DAY))


@pytest.mark.slow
@pytest.mark.lengthy
def test_the_dag_offers_from_services_and_flags_the_offer_when_they_fail(server, tmp_path):
    sun = {"type": "open_meteo", "base_url": server.url, "latitude": 60, "longitude": 25}
    sun |= {"arrays": [{"series": "sun", "tilt": 30, "azimuth": 180}]}
    meter = {"path": "meter.csv", "known": "after", "series": "load"}
    member = home(battery(), pv({"series": "sun", "scale": 5}), load_kw="load")
    fed = write(tmp_path / "sites" / "fed", server, sun, meter, member=member, timeout_seconds=60)
    rows = [f";;PT15M;kWh;BN02;{at(q / 4):%Y-%m-%dT%H:%M:%SZ};0,250000;OK" for q in range(-96 * 8, -72)]
    (fed / "meter.csv").write_text("\n".join([HEADER, *rows]), encoding="utf-8-sig")

    faults = {"busy": 429, "broken": 500, "half": "half", "silent": "silence"}
    dead = [
        {
            "type": "entsoe",
            "base_url": f"{server.url}/{name}",
            "area": "FI",
            "series": "spot",
            "timeout_seconds": 3,
        }
        for name in faults
    ]
    spare = {"path": "spare.csv", "fallback": True}
    spare_prices(write(tmp_path / "sites" / "starved", server, *dead[1:], spare, **dead[0]))
    server.answer = lambda path, query: faults.get(path.strip("/")) or any_service(path, query)

    with rehearsal_of(Home(tmp_path), tmp_path / "sites", tmp_path / "out") as stage:
        for name in ("fed", "starved"):
            assert "submit" in dict(stage.run(f"day_ahead.{name}", day=DAY.isoformat()))

    store = Store(next((tmp_path / "out").rglob("archive")).parent)
    given = store.read("inputs", "fed", DAY)
    assert given.filter(series="load")["value"].to_list() == pytest.approx([1] * 24)
    assert (given.filter(series="sun")["value"] > 0).sum() == 4
    assert not store.has("flags", "fed", DAY)
    assert store.read("flags", "starved", DAY).filter(kind="source_down").height == 4
    for name in ("fed", "starved"):
        assert set(store.read("receipts", name, DAY)["status"]) == {"accepted"}
    paths = [path for path, *_ in server.requests]
    assert (paths.count("/"), paths.count("/forecast")) == (1, 1)
    assert all(1 <= paths.count(f"/{name}") <= 4 for name in faults)
