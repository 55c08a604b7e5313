"""Solves seeded random problems of 3 to 32 dimensions with default arguments, and checks values and derivatives.

    python experiments/many_dimensions.py [--seeds 0:60]

The truths are those of planar maps, whose product is hidden by a rotation; the closed form of a linear map; and a NumPy
simulation of a coupled system. Each row gives its errors in units of the error bars, of ours and the truth's together.
Exits with 1 if a result that did not warn is outside five of them.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

import jaxpart as jp

EDGE = 2.5
PLANE = ([-EDGE] * 2, [EDGE] * 2)


class Case(NamedTuple):
    system: Any
    noise: Any
    observable: Callable
    rate: tuple
    average: tuple
    """Each truth is a value and its error."""
    slope: tuple | None = None
    """In the parameter "a": of γ, or of the average where nothing escapes."""


def planar(x, p):
    """Between Lozi's map and Hénon's."""
    return jnp.array(
        [1 - p["a"] * ((1 - p["bend"]) * jnp.abs(x[0]) + p["bend"] * x[0] ** 2) + 0.3 * x[1], x[0]]
    )


def rotated_product(rng, dim):
    """The map is undefined beyond the planes' own boxes, so the larger box round them changes nothing."""
    count, noise, bend = max(dim // 2, 2), 10 ** rng.uniform(-2.4, -1.6), rng.uniform()
    params = {"a": (1.8 - 0.42 * bend) * rng.uniform(0.93, 1), "bend": bend}
    rotation = np.linalg.qr(rng.normal(size=(2 * count, 2 * count)))[0]

    def inside(x):
        return (jnp.abs(rotation.T @ x) <= EDGE).all()

    def f(x, p):
        images = jax.vmap(planar, (0, None))((rotation.T @ x).reshape(-1, 2), {**params, **p})
        return jnp.where(inside(x), rotation @ images.ravel(), jnp.nan)

    one = jp.Map(planar, params, PLANE)
    slope, square = jp.response(one, noise), jp.solve_on_grid(one, noise).average(lambda x: x[0] ** 2)
    return Case(
        jp.Map(f, {"a": params["a"]}, ([-30] * 2 * count, [30] * 2 * count)),
        noise,
        lambda x: inside(x) * (rotation[:, 0] @ x) ** 2,
        (count * slope.value, count * slope.error),
        (np.exp(-count * slope.value) * square, 1e-5),
        (count * slope.params_gradient["a"], count * slope.params_gradient_error["a"]),
    )


def linear(rng, dim):
    matrix, root, direction = rng.normal(size=(dim, dim)), rng.normal(size=(dim, dim)), rng.normal(size=dim)
    matrix /= np.abs(np.linalg.eigvals(matrix)).max()
    a, noise = rng.uniform(0.4, 0.95), 0.01 * (root @ root.T / dim + 0.1 * np.eye(dim))

    def variance(a):
        return direction @ linalg.solve_discrete_lyapunov(a * matrix, noise) @ direction

    edges = 10 * np.sqrt(np.diag(linalg.solve_discrete_lyapunov(a * matrix, noise)))
    return Case(
        jp.Map(lambda x, p: p["a"] * (matrix @ x), {"a": a}, (-edges, edges)),
        noise,
        lambda x: (direction @ x) ** 2,
        (0.0, 1e-20),
        (variance(a), 1e-9),
        ((variance(a + 1e-6) - variance(a - 1e-6)) / 2e-6, 0.0),
    )


def plain_simulation(f, sigma, survives, dim, rng, walkers=2**11, groups=16):
    """γ and ⟨x₀²⟩, each with its standard error. Walkers are columns."""
    steps, results = 2 * 10**8 // (walkers * groups * max(dim, 8)), []
    for _ in range(groups):
        x, sums = rng.uniform(0, 0.5, (dim, walkers)), np.zeros(2)
        for step in range(-100, steps):
            x = f(np, x) + sigma(np, x) * rng.standard_normal(x.shape, np.float32)
            lost = np.flatnonzero(~(alive := survives(x)))
            if len(lost):
                x[:, lost] = x[:, rng.choice(np.flatnonzero(alive), len(lost))]
            sums += (step >= 0) * np.array([-np.log1p(-len(lost) / walkers), x[0] @ x[0] / walkers])
        results.append(sums / steps)
    errors = np.std(results, 0, ddof=1) / groups**0.5 + [1 / (steps * walkers * groups), 0]
    return zip(np.mean(results, 0), errors, strict=True)


def coupled(rng, dim):
    """A lattice or a network, whose noise may depend on the state, and which may have a hole."""
    a, coupling, weights = (
        rng.uniform(1.6, 1.9),
        rng.uniform(0.05, 0.4),
        rng.normal(size=(dim, dim)) / dim**0.5,
    )
    network, growth, holed = rng.random() < 0.4, rng.choice([0, 1]), rng.random() < 0.3
    edge, width = (2.0, rng.uniform(0.2, 0.3)) if network else (1.3, rng.uniform(0.04, 0.08))
    hole = np.array([[0.3, 0.3] + [-edge] * (dim - 2), [0.4, 0.4] + [edge] * (dim - 2)])

    def f(xp, x):
        own = 1 - a * x**2
        if network:
            return xp.tanh(a * weights @ x)
        return (1 - coupling) * own + coupling * (xp.roll(own, 1, 0) + xp.roll(own, -1, 0)) / 2

    def sigma(xp, x):
        return width * xp.sqrt(1 + x**2 / 2) if growth else width

    def survives(x):
        return (np.abs(x) <= edge).all(0) & ~(holed & (np.abs(x[:2] - 0.35) < 0.05).all(0))

    return Case(
        jp.Map(lambda x, p: f(jnp, x), None, ([-edge] * dim, [edge] * dim), holes=[hole] * int(holed)),
        (lambda x: sigma(jnp, x) ** 2) if growth else width**2,
        lambda x: x[0] ** 2,
        *plain_simulation(f, sigma, survives, dim, rng),
    )


def draw(seed):
    rng, family = np.random.default_rng(seed), (rotated_product, linear, coupled)[seed % 3]
    return family.__name__, family(rng, round(3 * (32 / 3) ** rng.random()))


def in_bars(value, error, truth):
    return float((value - truth[0]) / np.hypot(error, truth[1]))


def measure(seed):
    name, case = draw(seed)
    start = time.perf_counter()
    solution = jp.solve(case.system, case.noise)
    seconds, converged = time.perf_counter() - start, [bool(solution.converged)]
    bars = [
        in_bars(solution.escape_rate, solution.escape_rate_error, case.rate),
        in_bars(solution.average(case.observable), solution.average_error(case.observable), case.average),
    ]
    if case.slope:
        slope = jp.response(case.system, case.noise, None if case.rate[0] else case.observable)
        bars.append(in_bars(slope.params_gradient["a"], slope.params_gradient_error["a"], case.slope))
        converged.append(slope.converged)
    cells = [f"{name} {seed}", case.system.dim, solution.operator, f"{solution.escape_rate:.3g}"]
    cells += [", ".join(f"{bar:+.1f}" for bar in bars), converged, f"{seconds:.0f}"]
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    return converged, bars


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", default="0:60")
    warnings.simplefilter("ignore", jp.ConvergenceWarning)
    print(
        "| Case | d | operator | γ | errors in γ, an average, a derivative | converged | seconds |\n"
        + "|---" * 7
        + "|"
    )
    rows = [measure(seed) for seed in range(*map(int, parser.parse_args().seeds.split(":")))]
    bars = np.abs([bar for flags, bars in rows for k, bar in enumerate(bars) if flags[k // 2]])
    print(f"{sum(all(flags) for flags, _ in rows)} of {len(rows)} converge. Of {len(bars)} numbers,", end=" ")
    print(", ".join(f"{(bars <= k).sum()} are within {k}" for k in (1, 2, 3)), "error bars.")
    return int((bars > 5).any())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main())
