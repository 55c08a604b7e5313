"""Compares `response` with differences of the plain Nyström code.

    python experiments/derivatives.py                   # Lozi and Hénon, on nodes and by refit with pieces
    python experiments/derivatives.py --random [SEEDS]  # the error bars, over the random families

Exits with 1 if over 1% of the random derivatives are outside three error bars with no warning.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from nystrom import RARE, reference
from random_families import FAMILIES, draw

import jaxpart as jp

STEP = 1e-4
# In the plane the plain code takes minutes for each difference below this noise.
WEAK = 0.005


def observables(x):
    return jnp.array([x[0] ** 2, jnp.exp(-(x[0] ** 2)), jnp.cos(3 * x[0])])


def outputs(result):
    return jnp.append(result.escape_rate, result.average(observables))


def differences(solve, point, step=STEP):
    sizes = step * np.abs(point)
    return np.transpose(
        [(outputs(solve(point + h)) - outputs(solve(point - h))) / (2 * h.sum()) for h in np.diag(sizes)]
    )


def responses(system, noise, rate=True):
    """The derivatives of the outputs in the params and then in Δ, their errors, and which outputs converged."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.ConvergenceWarning)
        slopes = [jp.response(system, noise, each) for each in [None] * rate + [observables]]

    def table(params, noise):
        rows = np.size(noise)
        return np.hstack([np.reshape(leaf, (rows, -1)) for leaf in jax.tree.leaves([params, noise])])

    values = np.vstack([table(s.params_gradient, s.noise_gradient) for s in slopes])
    errors = np.vstack([table(s.params_gradient_error, s.noise_gradient_error) for s in slopes])
    return values, errors, np.concatenate([np.full(np.size(s.value), s.converged) for s in slopes])


def textbook():
    print("| Map | Operator | ∂γ | ∂⟨x²⟩ | ∂⟨exp(−x²)⟩ | ∂⟨cos 3x⟩ |\n|---|---|---|---|---|---|")
    for name, make, a in [("Lozi", jp.lozi, 1.85), ("Hénon", jp.henon, 1.4)]:
        point, solution = np.array([a, 0.3, 0.01]), jp.solve(make(), 0.01, operator="pieces")
        exact = differences(lambda p, make=make: reference(make(*p[:2]), p[2], (0.0,), 5), point, STEP / 3)
        by_pieces = jax.jacfwd(lambda p, make=make, s=solution: outputs(jp.refit(s, make(p[0], p[1]), p[2])))
        for operator, values in [("nodes", responses(make(), 0.01)[0]), ("pieces", by_pieces(point))]:
            cells = " | ".join(f"{cell:.0e}" for cell in np.abs(values / exact - 1).max(1))
            print(f"| {name} | {operator} | {cells} |", flush=True)


def random_case(family, seed):
    """The counts of its derivatives that are within three error bars, that warned, and that are neither."""
    _, system, noise, _ = draw(family, seed)

    def solve(p, width=5):
        moved = jp.Map(system.f, p[:-1], system.domain, system.periodic, system.holes)
        return reference(moved, p[-1], family.breaks, width, family.check == "wells")

    point = np.append(system.params, noise)
    here = solve(point)
    # The plain code gives a rare γ to too few digits for a difference.
    rate = bool(here.escape_rate > RARE)
    exact = differences(solve, point)[1 - rate :]
    values, errors, converged = responses(system, noise, rate)
    if (np.abs(values - exact) > 3 * errors)[converged].any():
        # The difference has an error of its own, which another step on other nodes shows.
        rough, exact = exact, differences(lambda p: solve(p, 4), point, STEP / 3)[1 - rate :]
        errors = errors + np.abs(exact - rough) / 3
    inside = (np.abs(values - exact) <= 3 * errors + 1e-12)[converged]
    relative = (np.abs(values - exact) * point).max(1) / (np.abs(exact * point).max(1) + 1e-6)
    counts = [inside.sum(), (~converged).sum() * len(point), (~inside).sum()]
    print(
        f"| {family.name} {seed} | {noise:.1e} | {' | '.join(map(str, counts))} | {relative.max():.0e} |",
        flush=True,
    )
    return counts


def random_cases(each):
    print(
        "| Case | Δ | within | warned | outside | worst error, relative to the largest |\n" + "|---" * 6 + "|"
    )
    counts = np.zeros(3, int)
    for family in FAMILIES:
        if family.noise is None and family.check != "simulation":
            seeds = (s for s in range(10, 999) if len(family.start) == 1 or draw(family, s).noise > WEAK)
            counts += sum(np.array(random_case(family, next(seeds))) for _ in range(each))
    print(
        "Of {}: {} within three error bars, {} passed only by warning, {} outside".format(
            counts.sum(), *counts
        )
    )
    return int(counts[2] > 0.01 * counts.sum())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(random_cases(int([*sys.argv, 1][2])) if sys.argv[1:2] == ["--random"] else textbook())
