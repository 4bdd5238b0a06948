"""A generated Danish village in June 2026: its members, and each meter's export. Nothing was measured."""

from datetime import date
from zoneinfo import ZoneInfo

import numpy as np

from flexops.core.time import Floats, Horizon, days_from
from flexops.examples.days import Place, clear_sky, habit

JUTLAND = Place("Europe/Copenhagen", 56.2, 9.5)
ZONE = ZoneInfo(JUTLAND.timezone)
FIRST_DAY, LAST_DAY = date(2026, 5, 18), date(2026, 7, 2)
DAY_TO_PLAN = date(2026, 6, 22)

MEAN_LOAD_KW = {"hall": 0.3, "bakery": 2.5, "house-1": 0.5, "house-2": 0.45, "house-3": 0.55, "house-4": 0.4}
PEAK_KW = {"hall": 12.0, "house-1": 3.0}
LEAVES, JOINS, BUYS_A_CAR = date(2026, 6, 11), date(2026, 6, 16), date(2026, 6, 20)
_CHARGING_KW = 3.7

MEMBERS = """\
id;name;address;contracted_kw;from;until;share;tariff.from;tariff.buy;roof;car;car.from;load_kw
hall;The village hall;Example Street 10;25;;;;;;yes;;;
bakery;The bakery;Example Street 12;25;;;40%;;;;;;
house-1;Household 1;Example Street 1;;;;10%;;;yes;;;
house-2;Household 2;Example Street 2;;;11.06.2026;25%;;;;;;
house-3;Household 3;Example Street 3;;;;25%;;;;yes;20.06.2026;house-3 rest
house-4;Household 4;Example Street 4;;16.06.2026;;25%;;;;;;
bakery;;;;;;;15.06.2026;2,10;;;;
"""


def series(first: date, last: date) -> dict[str, str]:
    """The same files, whatever days are asked for."""
    files: dict[str, list[str]] = {}
    for day in days_from(FIRST_DAY, LAST_DAY):
        stamps = [f"{start:%d.%m.%Y %H:%M}" for start in Horizon.of_day(day, ZONE, 15).local]
        for name, columns in _day(day).items():
            lines = files.setdefault(name, [";".join(["time", *(f"{one} [kWh]" for one in columns)])])
            for stamp, *row in zip(stamps, *columns.values(), strict=True):
                lines.append(";".join([stamp, *(f"{kw / 4 + 0:.3f}".replace(".", ",") for kw in row)]))
    return {"members.csv": MEMBERS} | {name: "\n".join(lines) + "\n" for name, lines in files.items()}


def _day(day: date) -> dict[str, dict[str, Floats]]:
    """Power by file and column. A meter has no rows while its house is no member."""
    hours, random = Horizon.of_day(day, ZONE, 60), np.random.default_rng(day.toordinal())
    sun = clear_sky(hours, JUTLAND).repeat(4) * random.uniform(0.4, 0.95) * random.uniform(0.85, 1, 96)
    files = {}
    for member, mean_kw in MEAN_LOAD_KW.items():
        net_kw = (
            mean_kw * habit(hours).repeat(4) * random.lognormal(0, 0.15, 96) - PEAK_KW.get(member, 0) * sun
        )
        if (member == "house-2" and day >= LEAVES) or (member == "house-4" and day < JOINS):
            continue
        if member == "house-3":
            files["house-3-without-car.csv"] = {"rest": net_kw}
            net_kw = net_kw + _CHARGING_KW * (day >= BUYS_A_CAR) * (np.arange(96) // 4 == 19)
        files[f"meters/{member}.csv"] = {"taken": net_kw.clip(0), "fed": (-net_kw).clip(0)}
    return files
