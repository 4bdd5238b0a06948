"""An installation has no checkout to fall back on."""

import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]
PLACES = {
    "airflow.cfg": "flexops/bundled/",
    "dags/.airflowignore": "flexops/bundled/",
    "dags/**/*.py": "flexops/bundled/",
    "expectations/*.json": "flexops/bundled/",
    "plugins/.airflowignore": "flexops/bundled/",
    "plugins/**/*.py": "flexops/bundled/",
    "sql/*.sql": "flexops/bundled/",
    "flexops/examples/*.yaml": "",
    "flexops/report/templates/*": "",
}


def test_the_wheel_holds_dags_plugins_sql_suites_settings_templates_and_examples(tmp_path):
    [wheel] = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        held = set(archive.namelist())
    for pattern, place in PLACES.items():
        wanted = {place + file.relative_to(ROOT).as_posix() for file in ROOT.glob(pattern)}
        assert wanted and not wanted - held, pattern
    assert not [name for name in held if name.endswith(".pyc")]
