"""Prints the relative error of refit's derivatives, against differences of the plain Nyström code."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from nystrom import reference

import jaxpart as jp


def outputs(result):
    return jnp.array(
        [result.escape_rate, *result.average(lambda x: (x[0] ** 2, jnp.exp(-(x[0] ** 2)), jnp.cos(3 * x[0])))]
    )


def errors(make, start, operator):
    """For each output, the worst over a, b and Δ."""
    solution = jp.solve(make(*start[:2]), start[2], operator=operator)
    ours = jax.jacfwd(lambda p: outputs(jp.refit(solution, make(p[0], p[1]), p[2])))(start)
    steps = 3e-4 * np.diag(start)
    up, down = ([outputs(reference(make(*p[:2]), p[2], (0.0,))) for p in start + s * steps] for s in (1, -1))
    return np.abs(ours / (np.subtract(up, down).T / (6e-4 * start)) - 1).max(1)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| Map | Operator | ∂γ | ∂⟨x²⟩ | ∂⟨exp(−x²)⟩ | ∂⟨cos 3x⟩ |\n|---|---|---|---|---|---|")
    for operator in sys.argv[1:] or ["nodes", "pieces"]:
        for name, make, a in [("Lozi", jp.lozi, 1.85), ("Hénon", jp.henon, 1.4)]:
            cells = errors(make, np.array([a, 0.3, 0.01]), operator)
            print(
                f"| {name} | {operator} | " + " | ".join(f"{cell:.0e}" for cell in cells) + " |", flush=True
            )
