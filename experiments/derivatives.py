"""Prints the relative error of refit's derivatives, against differences on a grid."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpart as jp


def outputs(result):
    return jnp.array([result.escape_rate, result.average(lambda x: x[0] ** 2)])


def errors(make, start):
    solution = jp.solve(make(*start[:2]), start[2])
    ours = jax.jacfwd(lambda p: outputs(jp.refit(solution, make(p[0], p[1]), p[2])))(start)
    steps = 1e-3 * np.diag(start)
    up, down = ([outputs(jp.solve_on_grid(make(*p[:2]), p[2])) for p in start + s * steps] for s in (1, -1))
    return ours / (np.subtract(up, down).T / (2e-3 * start)) - 1


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| Map | ∂γ/∂a | ∂γ/∂b | ∂γ/∂Δ | ∂⟨x²⟩/∂a |\n|---|---|---|---|---|")
    for name, make, a in [("Lozi", jp.lozi, 1.85), ("Hénon", jp.henon, 1.4)]:
        cells = errors(make, np.array([a, 0.3, 0.01])).ravel()[:4]
        print(f"| {name} | " + " | ".join(f"{cell:+.2%}" for cell in cells) + " |", flush=True)
