"""Solves seeded random flows whose density is known: a gradient drift, plus a rotation along its level sets.

    python experiments/random_flows.py [COUNT [FIRST]]

The potential has up to several wells. The noise is even, correlated, singular or depends on x, and the units vary.
A result is wrong if it converged, and a moment or ρ itself is further off than `tol` or than its error bar.
"""

import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxpart as jp

TOL = 1e-3
KINDS = "even", "correlated", "singular", "uneven"


def potential(x, p):
    u = (x - p["origin"]) / p["unit"]
    bumps = p["depths"] @ jnp.exp(-((u - p["places"]) ** 2).sum(1) / p["widths"] ** 2)
    return ((u @ p["bowl"] @ u) / 2 + (u @ u) ** 2 / 8 - bumps) / p["temperature"]


def spread(x, p):
    return p["noise"] * (1 + p["swell"] * jnp.sin(p["wave"] @ ((x - p["origin"]) / p["unit"])))


def drift(x, p):
    """Its flux in the density e^(−potential) is only the rotation's."""
    divergence = jnp.einsum("ijj->i", jax.jacfwd(spread)(x, p)) / 2
    return divergence - (spread(x, p) / 2 + p["rotation"]) @ jax.grad(potential)(x, p)


def random_flow(seed, dim=None):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    dim = dim or (1 if seed % 5 == 4 else 2)
    unit, origin, pace = 10 ** rng.uniform(-2, 2, dim), rng.normal(size=dim), 10 ** rng.uniform(-2, 2)
    temperature, root, turn = 10 ** rng.uniform(-1.7, -0.3), *rng.normal(size=(2, dim, dim))
    shape = {
        "correlated": root @ root.T + 0.1 * np.eye(dim),
        "singular": np.diag(np.arange(dim) >= min(1, dim - 1)),
    }
    size = pace * temperature * np.outer(unit, unit)
    params = {
        "origin": origin * unit,
        "unit": unit,
        "temperature": temperature,
        "bowl": np.diag(rng.uniform(-0.5, 1.5, dim)),
        "depths": rng.uniform(-0.3, 0.6, 3),
        "places": rng.uniform(-1, 1, (3, dim)),
        "widths": rng.uniform(0.4, 0.9, 3),
        "noise": size * shape.get(kind, np.eye(dim)),
        "swell": 0.8 * (kind == "uneven"),
        "wave": 2 * rng.normal(size=dim),
        "rotation": size * (turn - turn.T + (kind == "singular") * np.sign(turn - turn.T) / 2),
    }
    domain = (origin - 3.5) * unit, (origin + 3.5) * unit
    flow = jp.Flow(drift, params, domain, walls=("absorbing", "reflecting")[rng.integers(2)])
    return flow, (lambda x: spread(x, flow.params)) if kind == "uneven" else params["noise"]


def errors(flow, solution):
    """The largest error of a first or second moment, over the width and over its error bar; and ∫|ρ − exact|."""
    count = {1: 4001, 2: 501, 3: 81}[flow.dim]
    axes = np.meshgrid(*np.linspace(*flow.domain, count).T, indexing="ij")
    x = np.stack(axes, -1).reshape(-1, flow.dim)
    masses = np.asarray(jax.nn.softmax(-jax.vmap(potential, (0, None))(x, flow.params)))
    mean = masses @ x
    width = np.sqrt(masses @ (x - mean) ** 2)

    def moments(x):
        return jnp.concatenate([u := (x - mean) / width, u**2])

    gaps = np.abs(solution.average(moments) - np.repeat([0, 1], flow.dim))
    volume = np.prod((flow.domain[1] - flow.domain[0]) / (count - 1))
    return (
        gaps.max(),
        (gaps / solution.average_error(moments)).max(),
        np.abs(solution.density(x) * volume - masses).sum(),
    )


def main(count=60, first=0):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jp.ConvergenceWarning)
    converged, wrong, times = 0, 0, []
    for seed in range(first, first + count):
        flow, noise = random_flow(seed)
        start = time.perf_counter()
        solution = jp.solve(flow, noise)
        times.append(time.perf_counter() - start)
        moment, bars, apart = errors(flow, solution)
        off = bool(solution.converged) and not (moment <= TOL and bars <= 1 and apart <= TOL)
        converged, wrong = converged + bool(solution.converged), wrong + off
        status = jp.Status(solution.status).name + ", WRONG" * off
        figures = f"moments {moment:.0e} ({bars:.0e} bars), ρ {apart:.0e}, {times[-1]:.1f} s"
        print(
            f"{seed} {flow.dim}-d {KINDS[seed % len(KINDS)]} on {solution.operator}: {figures}, {status}",
            flush=True,
        )
    print(
        f"{converged} of {count} converge, {wrong} wrong; median {np.median(times):.1f} s, most {max(times):.0f} s"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
