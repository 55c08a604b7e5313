"""Tests the error bar: each case's true error, from the plain Nyström code, against the estimate.

    python experiments/gallery.py [--held-out | --seen] [--method paper] [--operator pieces]
        [--match TEXT] [--json FILE]

Exits with 1 if a result claims convergence with an error above three times its estimate.
"""

import argparse
import json
import sys
import time
import warnings

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

from gallery_cases import STORED_ERROR, Case, cases  # noqa: E402
from nystrom import Reference, reference, tally, verdict  # noqa: E402

import jaxpart as jp  # noqa: E402


def reference_for(case: Case) -> Reference | None:
    return None if case.stored else reference(case.planar or case.system, case.noise, case.breaks)


def measure(case: Case, exact: Reference | None, method: str = "refined", **options) -> dict:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        solution = jp.solve(case.system, case.noise, method, **options)
        seconds, warned = time.perf_counter() - start, bool(caught)
    rate, rate_error = (
        (exact.escape_rate, exact.error) if exact else (case.stored, STORED_ERROR * case.stored)
    )
    error = abs(solution.escape_rate - rate)
    outcome = verdict(solution, rate, rate_error)
    return {
        "name": case.name,
        "hard": case.hard,
        "held_out": case.held_out,
        "partition": len(solution.partition),
        "gaussians": len(solution.weights),
        "reference": rate,
        "reference_error": rate_error,
        "error": error,
        "estimate": solution.escape_rate_error,
        "bound": solution.escape_rate + solution.escape_rate_error,
        "distance": exact.distance(solution) if exact and not case.planar else None,
        "status": jp.Status(solution.status).name.lower(),
        "operator": solution.operator,
        "honest": warned if outcome == "warned" else outcome != "WRONG",
        "verdict": outcome,
        "seconds": seconds,
    }


def line(row: dict) -> str:
    distance = "" if row["distance"] is None else f"{row['distance']:.0e}"
    name = row["name"] + " (hard)" * row["hard"] + " †" * row["held_out"]
    errors = f"{row['error'] / (row['reference'] or 1):.0e} | {row['estimate'] / (row['reference'] or 1):.0e}"
    if row["verdict"] == "bounded":
        errors = f"| γ < {row['bound']:.0e}"
    return (
        f"| {name} | {row['partition']} → {row['gaussians']} | {row['reference']:.4g} | {errors} "
        f"| {distance} | {row['status']}{' by pieces' * (row['operator'] == 'pieces')}, {row['verdict']} "
        f"| {row['seconds']:.0f} |"
    )


def summary(rows: list[dict]) -> str:
    ordinary = [row["status"] == "converged" for row in rows if not row["hard"]]
    # A ratio means nothing where the reference is no better than the result.
    ratios = [row["estimate"] / row["error"] for row in rows if row["error"] > row["reference_error"]]
    return (
        f"Of {len(rows)}: {tally([row['verdict'] for row in rows])}; "
        f"{sum(ordinary)} of {len(ordinary)} ordinary cases converged; "
        f"estimate / error: median {np.median(ratios or [np.nan]):.1f}, least {min(ratios, default=np.nan):.2f}"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--held-out", action="store_true")
    parser.add_argument("--seen", action="store_true")
    parser.add_argument("--method", default="refined")
    parser.add_argument("--operator", default="auto")
    parser.add_argument("--match", default="")
    parser.add_argument("--json")
    options = parser.parse_args()
    print(
        "| Case | N | γ | relative error | estimate | d | status | seconds |\n|---|---|---|---|---|---|---|---|"
    )
    rows = []
    for case in cases():
        if options.match in case.name and not (options.seen if case.held_out else options.held_out):
            rows.append(measure(case, reference_for(case), options.method, operator=options.operator))
            print(line(rows[-1]), flush=True)
    print(summary(rows))
    if options.json:
        with open(options.json, "w") as file:
            json.dump(rows, file)
    return int(not all(row["honest"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
