"""Values that were computed or published independently of jaxpart, and solutions that tests share."""

import json
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
from gallery_cases import log_population, logistic, second_iterate, tinkerbell
from nystrom import reference

import jaxpart as jp
from jaxpart._numerics import devices

# A CPU repeats a result exactly. A GPU adds in no fixed order, and repeats it to this relative error.
REPEATS = 0 if devices.on_cpu() else 1e-12
DATA = Path(__file__).parent / "data"
NOISY_MAPS = json.loads((DATA / "noisy_maps.json").read_text(encoding="utf-8"))["rows"]
ORDINARY_MAPS = json.loads((DATA / "ordinary_maps.json").read_text(encoding="utf-8"))["rows"]
WRAPPED_MAPS = json.loads((DATA / "wrapped_maps.json").read_text(encoding="utf-8"))["rows"]
FIELD_MAPS = json.loads((DATA / "field_maps.json").read_text(encoding="utf-8"))["rows"]
RARE_RATES = json.loads((DATA / "rare_rates.json").read_text(encoding="utf-8"))["rows"]
HENON_CYCLES = json.loads((DATA / "henon_cycles.json").read_text(encoding="utf-8"))["rows"]
# Prime orbits by period, from a Biham-Wenzel relaxation (Hénon) or a linear solve (Lozi) of every itinerary.
HENON_COUNTS = [2, 1, 0, 1, 0, 2, 4, 7, 6, 10, 14, 19, 32, 44, 72, 102, 166, 233, 364, 535]
LOZI_COUNTS = [2, 1, 0, 1, 4, 6, 12, 15, 26, 38, 68, 119, 208, 346]
LINE = jp.Map(lambda x, p: p["slope"] * x, {"slope": 0.5}, (-1, 1))
# Its coordinates are independent, so each is a `LINE`.
CUBE = jp.Map(lambda x, p: jnp.array([p["a"], 0.3, -0.4]) * x, {"a": 0.6}, ([-1] * 3, [1] * 3))
# The normal form of Hopf's bifurcation, whose limit cycle has radius √μ.
RING = jp.Flow(
    lambda x, p: p["omega"] * jnp.stack([-x[1], x[0]]) + x * (p["mu"] - x @ x),
    {"mu": 0.1, "omega": 1.0},
    ([-1, -1], [1, 1]),
)
# Ornstein and Uhlenbeck's process, whose variance is Δ/2k.
SPRING = jp.Flow(lambda x, p: -p["k"] * x, {"k": 2.0}, (-4, 4))
RING_SECTION = jp.Section([0, 1])


def card(gibibytes=2):
    return SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gibibytes * 2**30})


def pretend_gpu(monkeypatch, gibibytes=2):
    """The package then takes its branches for a GPU, on whatever device is present."""
    monkeypatch.setattr(devices, "local_devices", lambda: [card(gibibytes)])


def row_of(name, noise):
    return next(row for row in NOISY_MAPS if (row["map"], row["noise"]) == (name, noise))


def system_of(row):
    return getattr(jp, row["map"])(**row["params"], domain=row["domain"])


def label(row):
    return f"{row['map']}{''.join(f'-{value}' for value in row['params'].values())}-{row['noise']}"


def ordinary_system(row):
    f, params = {
        "logistic at 4": (logistic, 4.0),
        "logistic at 4, weak noise": (logistic, 4.0),
        "logistic at 3.9": (logistic, 3.9),
        "second iterate": (second_iterate, None),
        "log population": (log_population, 2.8),
        "tinkerbell": (tinkerbell, None),
    }[row["map"]]
    return jp.Map(f, params, row["domain"])


def rare_system(name):
    if name in ("lozi", "henon"):
        return jp.lozi(1.6) if name == "lozi" else jp.henon(1.2)
    return LINE if name == "line" else jp.Map(logistic, 3.7, (-0.2, 1.2))


def solved(name, noise, method="refined", operator="auto"):
    return _solved(name, noise, method, operator)


@cache
def _solved(name, noise, method, operator):
    return jp.solve(system_of(row_of(name, noise)), noise, method, operator=operator)


@cache
def on_grid(name, noise):
    return jp.solve_on_grid(system_of(row_of(name, noise)), noise)


def plain(system, noise, breaks=(0.0,)):
    """The plain Nyström code, told of Lozi's kink."""
    return reference(system, noise, breaks)


@cache
def lines_of_the_cube(noise, a=0.6):
    return [plain(LINE.with_params(slope=slope), noise, ()) for slope in (a, 0.3, -0.4)]


def rate_of_the_cube(noise, a=0.6):
    return sum(line.escape_rate for line in lines_of_the_cube(noise, a))


@cache
def exact(name, noise):
    return plain(system_of(row_of(name, noise)), noise)
