import re
from pathlib import Path

from flexops.site.file import load_site

HOW_TO = Path(__file__).parents[2] / "docs/how-to"


def site_in(page, folder):
    text = (HOW_TO / page).read_text("utf-8")
    for language, file in (("yaml", "site.yaml"), ("csv", "members.csv")):
        for block in re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)[:1]:
            (folder / file).write_text(block)
    return load_site(folder)


def test_the_one_home_of_the_how_to_only_watches(tmp_path):
    site = site_in("one-home.md", tmp_path)
    assert [one.takes_commands for one in site.connected] == [False, True, True, True, False]
    assert not site.control.may_write


def test_the_spreadsheet_of_the_how_to_fills_in_each_homes_topics(tmp_path):
    topics = [one.device.topic for one in site_in("community.md", tmp_path).connected]
    assert topics[-4:] == ["homes/h2/meter", "homes/h2/battery", "homes/h2/pv", "homes/h3/meter"]
