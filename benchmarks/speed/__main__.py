"""Time, peak memory, cost and proven gap of each contender, one after the other. Run nothing else meanwhile.

python -m benchmarks.speed --homes 50,250
python -m benchmarks.speed --homes 1000 --reserve --only plan,hourly,tracker
python -m benchmarks.speed --site FOLDER --day 2024-05-15 --only plan,floor
"""

import argparse
import json
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.speed.community import DAY, generate

CONTENDERS = {
    "plan": "flexops: the whole plan",
    "baseline": "flexops: the baseline",
    "reschedule": "flexops: one reschedule",
    "offer": "flexops: the reserve offer",
    "hourly": "flexops: one hourly run with bids",
    "tracker": "flexops: one cycle of the tracker",
    "day": "flexops: a replayed day of firm",
    "floor": "the floor",
    "pypsa": "PyPSA: the baseline",
    "oemof": "oemof-solph: the baseline",
    "textbook": "the textbook sweep",
}
_OF_RESERVE = ("offer", "hourly", "tracker", "day")
_NEEDS = dict.fromkeys(("reschedule", "offer", "hourly", "textbook"), ("plan",)) | {
    "tracker": ("plan", "hourly")
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--homes", type=sizes, default=[], help="sizes of generated communities")
    parser.add_argument("--site", type=Path, action="append", default=[])
    parser.add_argument("--day", default=str(DAY), help="for --site")
    parser.add_argument("--reserve", action="store_true", help="generated communities sell it, and no curves")
    parser.add_argument("--resale", action="store_true", help="their tariffs reward resale through the pool")
    parser.add_argument("--only", help=f"some of {', '.join(CONTENDERS)}. Any whose tables they need run too")
    given = parser.parse_args()
    chosen = (
        given.only.split(",")
        if given.only
        else [c for c in CONTENDERS if given.reserve or c not in _OF_RESERVE]
    )
    if unknown := [name for name in chosen if name not in CONTENDERS]:
        parser.error(f"there is no contender {unknown[0]}. Choose from {', '.join(CONTENDERS)}.")
    chosen += [needed for name in chosen for needed in _NEEDS.get(name, ())]
    homes = given.homes or ([] if given.site else [50])
    if homes and not given.reserve and (selling := [name for name in chosen if name in _OF_RESERVE]):
        parser.error(f"{selling[0]} needs a site that sells reserve. Add --reserve.")
    failed = False
    with TemporaryDirectory() as scratch:
        sites = [
            (generate(n, Path(scratch, f"generated-{n}"), given.reserve, given.resale), str(DAY))
            for n in homes
        ]
        print("| Site | Contender | Seconds | Peak GB | Baseline EUR | Proven gap | |\n" + "|---" * 7 + "|")
        for number, (site, day) in enumerate([*sites, *((site, given.day) for site in given.site)]):
            (out := Path(scratch, str(number))).mkdir()
            for name in (name for name in CONTENDERS if name in chosen):
                cells, has_ended = _measured(name, site, day, out)
                print(f"| {site.name} | {CONTENDERS[name]} | {cells} |", flush=True)
                failed |= not has_ended
    sys.exit(failed)


def sizes(text: str) -> list[int]:
    return [int(size) for size in text.split(",")]


def _measured(name: str, site: Path, day: str, out: Path) -> tuple[str, bool]:
    """Memory is the most that the contender's processes held together."""
    command = [sys.executable, "-m", "benchmarks.speed.contenders", name, str(site), day, str(out)]
    with (out / "log").open("w") as log:
        process, peak = psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT), 0
        while process.poll() is None:
            with suppress(psutil.Error):
                family = process.children(recursive=True) + ([] if name == "plan" else [process])
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.25)
    if process.returncode:
        return f"| | | | failed: {(out / 'log').read_text().strip().splitlines()[-1]}", False
    result = json.loads((out / f"{name}.json").read_text())
    cost = "" if result.get("cost_eur") is None else f"{result['cost_eur']:.2f}"
    gap = f"{max(result['gap'], 0):.2%}" if "gap" in result else ""
    seconds = f"{result['seconds']:.{3 if result['seconds'] < 1 else 1}f}"
    return f"{seconds} | {peak / 1e9:.2f} | {cost} | {gap} | {result.get('note', '')}", True


if __name__ == "__main__":
    main()
