"""Values that were computed or published independently of jaxpart, and solutions that tests share."""

import json
from functools import cache
from pathlib import Path

import jaxpart as jp

DATA = Path(__file__).parent / "data"
NOISY_MAPS = json.loads((DATA / "noisy_maps.json").read_text(encoding="utf-8"))["rows"]
HENON_CYCLES = json.loads((DATA / "henon_cycles.json").read_text(encoding="utf-8"))["rows"]
# Prime orbits by period, from a Biham-Wenzel relaxation (Hénon) or a linear solve (Lozi) of every itinerary.
HENON_COUNTS = [2, 1, 0, 1, 0, 2, 4, 7, 6, 10, 14, 19, 32, 44, 72, 102, 166, 233, 364, 535]
LOZI_COUNTS = [2, 1, 0, 1, 4, 6, 12, 15, 26, 38, 68, 119, 208, 346]


def row_of(name, noise):
    return next(row for row in NOISY_MAPS if (row["map"], row["noise"]) == (name, noise))


def system_of(row):
    return getattr(jp, row["map"])(**row["params"], domain=row["domain"])


def label(row):
    return f"{row['map']}{''.join(f'-{value}' for value in row['params'].values())}-{row['noise']}"


@cache
def solved(name, noise, method="refined"):
    return jp.solve(system_of(row_of(name, noise)), noise, method)


@cache
def on_grid(name, noise):
    return jp.solve_on_grid(system_of(row_of(name, noise)), noise)
