"""Solves seeded random problems with default arguments, and checks each against the plain Nyström code.

    python experiments/random_cases.py [--held-out | --seen] [--match PATTERN] [--seeds 10:14] [--cold]

With --cold each solve is only timed, as a first call in a process of its own. Exits with 1 if a result
that did not warn is outside three error bars.
"""

import argparse
import itertools
import os
import re
import subprocess
import sys
import time
import warnings

import jax
import numpy as np
from nystrom import reference, tally, verdict
from random_families import FAMILIES, draw

import jaxpart as jp

WEAK = 0.003


def timed_solve(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.ConvergenceWarning)
        start = time.perf_counter()
        return jp.solve(case.system, case.noise), time.perf_counter() - start


def measure(family, seed):
    solution, seconds = timed_solve(case := draw(family, seed))
    # Where ρ winds round a plane's circle, the plain code takes many minutes at weak noise.
    if family.check == "simulation" or (
        case.system.dim == 2 and any(case.system.periodic) and case.noise < WEAK
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jp.ConvergenceWarning)
            # A large population, since its bias would show where γ is large. Slow mixing needs time instead.
            walkers, burn_in = (2**13, 20_000) if family.name.startswith(("slow", "area")) else (2**17, 300)
            exact = jp.simulate(case.system, case.noise, 4 * 10**7, walkers=walkers, burn_in=burn_in)
        slack, distance = 4 * exact.escape_rate_error, np.nan
        # A histogram's second moments, which also check a γ of zero.
        moments = np.abs(solution.average(lambda x: x**2) / exact.average(lambda x: x**2) - 1).max()
    else:
        exact = reference(case.system, case.noise, family.breaks, wells=family.check == "wells")
        slack, distance = exact.error, exact.distance(solution)
        moments = 0.0
    error = abs(solution.escape_rate - exact.escape_rate)
    return {
        "name": f"{family.name} {seed}",
        "held_out": family.held_out,
        "noise": case.system.params[-1] if family.noise else case.noise,
        "moments": moments,
        "tight": case.tight,
        "sizes": f"{len(solution.partition)} → {len(solution.weights)}",
        "reference": exact.escape_rate,
        "error": error,
        "estimate": solution.escape_rate_error,
        "verdict": verdict(solution, exact.escape_rate, slack),
        "distance": distance,
        "status": jp.Status(solution.status).name.lower(),
        "operator": solution.operator,
        "seconds": seconds,
    }


def first_call(family, seed):
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, __file__, "--one", family.name, str(seed)]
    return float(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def is_wrong(row):
    return row["verdict"] == "WRONG"


def line(row):
    return (
        f"| {row['name']}{' †' * row['held_out']} | {row['noise']:.1e} | {'tight' if row['tight'] else 'loose'} "
        f"| {row['sizes']} | {row['reference']:.4g} | {row['error']:.1e} | {row['estimate']:.1e} "
        f"| {row['moments'] or row['distance']:.0e} | {row['status']}{' by pieces' * (row['operator'] == 'pieces')}"
        f", {row['verdict']} | {row['seconds']:.1f} |"
    )


def summary(name, rows):
    good, seconds = [row for row in rows if row["status"] == "converged"], [row["seconds"] for row in rows]
    worst = max(
        (
            row["error"] / row["reference"]
            for row in good
            if row["reference"] > 1e-12 and row["distance"] >= 0
        ),
        default=0,
    )
    return (
        f"{name}, of {len(rows)}: {tally([row['verdict'] for row in rows])}; "
        f"worst relative error of γ {worst:.0e}, "
        f"worst d {np.nanmax([0] + [row['distance'] for row in good]):.0e}; "
        f"seconds: median {np.median(seconds):.1f}, most {max(seconds):.0f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--held-out", action="store_true")
    parser.add_argument("--seen", action="store_true")
    parser.add_argument("--match", default="")
    parser.add_argument("--seeds", default="10:14")
    parser.add_argument("--cold", action="store_true")
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        [family] = [family for family in FAMILIES if family.name == options.one[0]]
        print(timed_solve(draw(family, int(options.one[1])))[1])
        return 0
    families = [
        f
        for f in FAMILIES
        if re.search(options.match, f.name) and not (options.seen if f.held_out else options.held_out)
    ]
    chosen = list(itertools.product(families, range(*map(int, options.seeds.split(":")))))
    if options.cold:
        seconds = sorted(itertools.starmap(first_call, chosen))
        print(
            f"{len(seconds)} first calls: median {np.median(seconds):.1f} s, from {seconds[0]:.1f} to {seconds[-1]:.1f}"
        )
        return 0
    print(
        "| Case | Δ | box | N | γ | error | estimate | d, or error of ⟨x²⟩ | status | seconds |\n"
        + "|---" * 10
        + "|"
    )
    rows = []
    for family, seed in chosen:
        rows.append(measure(family, seed))
        print(line(rows[-1]), flush=True)
    for name, held_out in [("Seen", False), ("Held out", True)]:
        if group := [row for row in rows if row["held_out"] == held_out]:
            print(summary(name, group))
    return int(any(map(is_wrong, rows)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main())
