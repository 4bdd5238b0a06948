"""Cases S1 to S8 of Kelemen et al. on the `offices` example, beside the paper's figures.

python benchmarks/offices.py [--day 2025-05-14] [--solver cbc]
"""

import argparse
import io
import math
from dataclasses import dataclass
from datetime import date, time
from importlib.resources import files

import polars as pl

from flexops.assets.asset import Asset
from flexops.assets.ev import EV
from flexops.examples import EXAMPLES
from flexops.model.problem import Problem
from flexops.planning.budget import Budget
from flexops.planning.day_ahead.baseline import plan_baseline
from flexops.planning.tables import baseline_tables
from flexops.site.community import GridService
from flexops.site.file import parse_site
from flexops.site.inputs import Inputs
from flexops.site.planning import Solver
from flexops.site.schema import Site

# The paper's text gives neither their hours nor their power.
EXPORTS = (
    GridService(id="evening-export", start=time(19), end=time(21), min_export_kw=20),
    GridService(id="noon-export", start=time(12), end=time(14), min_export_kw=60),
)
PEAKS = ("morning-peak", "evening-peak")
NO_AGEING = {"wear_eur_per_kwh": 0, "cycle_ageing": (), "calendar_ageing": ()}


@dataclass(frozen=True)
class Case:
    cars: int
    ageing: bool
    services: tuple[str, ...]
    paper_eur: int
    paper_kg: int


CASES = {
    "S1": Case(0, False, (), 179, 76),
    "S2": Case(7, False, (), 149, 70),
    "S3": Case(7, True, (), 162, 70),
    "S4": Case(2, False, PEAKS[:1], 167, 73),
    "S5": Case(7, False, PEAKS, 155, 72),
    "S6": Case(7, True, PEAKS, 158, 71),
    "S7": Case(7, False, (*PEAKS, "evening-export"), 151, 71),
    "S8": Case(7, False, (*PEAKS, "noon-export"), 176, 82),
}


def site_for(case: Case, example: Site) -> Site:
    """Cars are dealt to the buildings in turn."""
    cars = sorted((a.id, member.id) for member in example.members for a in member.assets if isinstance(a, EV))
    members = []
    for member in example.members:
        assets: list[Asset] = []
        for asset in member.assets:
            if not isinstance(asset, EV):
                assets.append(asset)
            elif (asset.id, member.id) in cars[: case.cars]:
                assets.append(asset if case.ageing else asset.model_copy(update=NO_AGEING))
        members.append(member.model_copy(update={"assets": tuple(assets)}))
    services = tuple(service for service in (*example.services, *EXPORTS) if service.id in case.services)
    return example.model_copy(update={"members": tuple(members), "services": services})


def row(name: str, case: Case, problem: Problem) -> list[str]:
    baseline = plan_baseline(problem, Budget(600))
    tables = baseline_tables(baseline, problem)
    expected = tables["scenarios"].select(pl.col("co2_kg", "deviation_kwh").dot("probability")).row(0)
    services = [
        f"{s['service']} {s['extra_cost_eur']:.2f}"
        + ("" if s["met"] else f" (holds {s['possible_kw']:.1f} kW)")
        for s in (tables["services"].to_dicts() if case.services else ())
    ]
    ageing_eur = math.fsum(tables["meters"]["own_cost_eur"])
    return [
        name,
        str(case.cars),
        f"{baseline.solve.cost_eur:.2f}",
        f"{ageing_eur:.2f}" if case.ageing else "",
        str(case.paper_eur),
        f"{expected[0]:.1f}",
        str(case.paper_kg),
        f"{expected[1]:.2f}",
        ", ".join(services),
        f"{abs(baseline.solve.gap):.2%}",
        f"{baseline.solve.seconds:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--day", type=date.fromisoformat, default=date(2025, 5, 14))
    parser.add_argument("--solver", choices=("highs", "cbc"), default="highs")
    given = parser.parse_args()

    example = parse_site((files("flexops.examples") / "offices.yaml").read_text("utf-8"))
    example = example.model_copy(update={"solver": Solver(name=given.solver)})
    series = pl.read_csv(io.StringIO(EXAMPLES["offices"](given.day, given.day)["series.csv"])).drop("time")
    inputs = Inputs(example.horizon(given.day), {c.name: c.cast(pl.Float64).to_numpy() for c in series})

    print("| Case | Cars | EUR | Ageing | Paper | CO2 kg | Paper | Deviation kWh | Services, EUR | Gap | s |")
    print("|---" * 11 + "|")
    for name, case in CASES.items():
        print("|", " | ".join(row(name, case, Problem(site_for(case, example), inputs))), "|", flush=True)


if __name__ == "__main__":
    main()
