"""Makes a grid for each seeded random problem, and checks it against `solve`, whose nodes share no kernel with it.

    python experiments/random_grids.py [PATTERN [SEED]]

Each grid is tried on its own problem, and on one that it was not made for. Exits with 1 if a result that is marked
converged is outside the two error bars.
"""

import re
import sys
import time
import warnings

import jax
import numpy as np
from random_families import FAMILIES, draw

import jaxpart as jp


def moments(x):
    return jax.numpy.concatenate([x, x**2])


def elsewhere(case):
    """With every parameter 2% lower, and half the noise."""
    system, noise = case.system, case.noise
    moved = jp.Map(system.f, 0.98 * system.params, system.domain, system.periodic, np.asarray(system.holes))
    return moved, (lambda x: noise(x) / 2) if callable(noise) else np.divide(noise, 2)


def verdict(system, noise, grid):
    ours = jp.solve_on_grid(system, noise, grid=grid)
    if not ours.converged:
        return "warned"
    theirs = jp.solve(system, noise, max_seconds=60)
    if not theirs.converged:
        return "unchecked"
    rates = (
        abs(ours.escape_rate - theirs.escape_rate) <= ours.escape_rate_error + 3 * theirs.escape_rate_error
    )
    gaps = abs(ours.average(moments) - theirs.average(moments))
    averages = gaps <= ours.average_error(moments) + 3 * theirs.average_error(moments)
    return "right" if rates and averages.all() else "WRONG"


def main(pattern="", seed="10"):
    verdicts = []
    print("| Case | make_grid, s | cells | its own problem | another |\n|---|---|---|---|---|")
    for family in FAMILIES:
        if not re.search(pattern, family.name):
            continue
        case = draw(family, int(seed))
        start = time.perf_counter()
        grid = jp.make_grid(case.system, [case.noise])
        seconds = time.perf_counter() - start
        own, other = verdict(case.system, case.noise, grid), verdict(*elsewhere(case), grid)
        verdicts += [own, other]
        print(
            f"| {family.name} | {seconds:.0f} | {dict(grid._rows())['cells']} | {own} | {other} |", flush=True
        )
    return int("WRONG" in verdicts)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jp.ConvergenceWarning)
    sys.exit(main(*sys.argv[1:]))
