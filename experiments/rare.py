"""Measures rare_escape against the nodes, closed relations and plain simulation.

python experiments/rare.py [honesty] [driven] [coupled]
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxpart as jp

LOZI = jp.lozi(1.6)


def driven(x, p):
    return jnp.concatenate([LOZI.f(x[:2], p), 0.4 * x[2:] + 0.2 * x[1:-1]])


def show(name, system, noises, exact):
    start = time.perf_counter()
    rare = jp.rare_escape(system, noises)
    errors = rare.log_escape_rate - exact
    print(
        f"| {name} | {noises} | {np.array2string(rare.escape_rate, precision=1)} | {errors.round(2)} "
        f"| {rare.log_escape_rate_error.round(2)} | {time.perf_counter() - start:.0f} |",
        flush=True,
    )
    return rare


def planar(noises):
    return np.array([jp.solve_on_grid(LOZI, noise, 1e-3).log_escape_rate for noise in noises])


def run_driven():
    for dim, noises in [(8, [0.003, 0.001]), (16, [0.003])]:
        corner = np.array([2.5] * 2 + [4.0] * (dim - 2))
        show(f"driven, {dim}-d", jp.Map(driven, LOZI.params, (-corner, corner)), noises, planar(noises))


def run_coupled():
    apart = jp.coupled_lozi(1.6, coupling=0.0, sites=3)
    rare = show("three uncoupled", apart, [0.003], planar([0.003]) + np.log(3))
    ends = np.abs(np.asarray(rare.paths)[..., -1, :]).reshape(-1, 6)
    print(
        "share of the paths that leave by each map:",
        np.bincount(ends.argmax(1) // 2, minlength=3) / len(ends),
    )
    system = jp.coupled_lozi(1.6, sites=3)
    show("three coupled", system, [0.01, 0.0023], [jp.simulate(system, 0.01).log_escape_rate, np.nan])


def run_honesty():
    cases = [
        (jp.Map(lambda x, p: x / 2, None, (-1, 1)), 0.01),
        (jp.Map(lambda x, p: 3.7 * x * (1 - x), None, (-0.2, 1.2)), 1e-4),
        (jp.circle_map(0.05, 0.8, holes=[(0.4, 0.6)]), 0.002),
        (jp.henon(1.2), 0.001),
        (LOZI, 0.005),
    ]
    scores = []
    for system, noise in cases:
        exact = jp.solve_on_grid(system, noise, 1e-3).log_escape_rate
        runs = [jp.rare_escape(system, noise, 0.2, key) for key in range(6)]
        scores += [(run.log_escape_rate - exact) / run.log_escape_rate_error for run in runs]
        print(f"ln γ = {exact:.2f}, errors over bars {np.round(scores[-6:], 1)}", flush=True)
    print(f"{(np.abs(scores) < 2).sum()} of {len(scores)} within two bars")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| Case | Δ | γ | error in ln γ | error bar | seconds |\n" + "|---" * 6 + "|")
    for name in sys.argv[1:] or ["honesty", "driven", "coupled"]:
        globals()[f"run_{name}"]()
