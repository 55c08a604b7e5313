"""Flows: first calls, Lorenz beside a simulation that shares no code, and rivals at equal error.

    pip install ".[bench]"
    python experiments/continuous.py [table] [lorenz] [rivals]

A rival's time is scaled to each error from a grid near it, with the answer in hand, which favours the rival.
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy import constants
from scipy.integrate import quad

import jaxpart as jp

jax.config.update("jax_enable_x64", True)
PATIENCE = 8.0


def timed(function, repeats=1):
    """The least time, and the result."""
    times = []
    for _ in range(repeats):
        start, result = time.perf_counter(), function()
        times.append(time.perf_counter() - start)
    return min(times), result


def square(x):
    return x[0] ** 2


def table_rows():
    """A name, a flow, its noise, an observable or None for γ, and the value."""
    plane, flow = ([-4, -4], [4, 4]), jp.Flow
    yield "a well with two exits", flow(lambda x, p: 1.2 - 10 * x, None, (-0.8, 0.8)), 1.0, None, 0.107604314
    circle = flow(lambda x, p: 0.5 - jnp.sin(x), None, (0, 2 * np.pi), periodic=True)
    yield "a phase", circle, 0.6, lambda x: 0.5 - jnp.sin(x[0]), 0.0736704323
    for s in (0.05, 0.15):
        rate = flow(lambda x, p: 0.1 * (0.042 - x), None, (0, 4))
        yield f"an interest rate, s = {s}", rate, lambda x, s=s: s**2 * x, square, 0.042**2 + 0.21 * s**2
    for sense in (False, True):
        growth = flow(lambda x, p: x - x**3, None, (0, 4), stratonovich=sense)
        yield (
            f"noise in proportion, stratonovich={sense}",
            growth,
            lambda x: 0.4 * x**2,
            square,
            0.8 + 0.2 * sense,
        )
    kramers = flow(lambda x, p: jnp.array([x[1], x[0] - x[0] ** 3 - x[1] / 2]), None, plane)
    yield "Kramers' oscillator", kramers, [0, 0.05], square, 0.936834
    ring = flow(lambda x, p: jnp.array([x[1], (1 - x[0] ** 2) * x[1] - x[0]]), None, plane)
    yield "Van der Pol", ring, 0.02, square, 2.086476


def section_table():
    for tol in (None, 1e-6):
        for name, flow, noise, observable, exact in table_rows():
            jax.clear_caches()
            seconds, solution = timed(partial(jp.solve, flow, noise, tol=tol))
            value = solution.average(observable) if observable else solution.escape_rate
            print(f"tol {tol}, {name}: {seconds:.1f} s, error {value / exact - 1:+.0e}, {solution.message}")


@numba.njit(nogil=True, fastmath=True)
def heun(rng, rho, steps):
    """⟨z⟩ of 64 trajectories of Lorenz's flow at Δ = 2."""
    h, state, sums = 2e-3, np.ones((64, 3)), np.zeros(64)
    for step in range(-10_000, steps):
        for k in range(64):
            x, y, z = state[k]
            a, b, c = 10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z
            u = x + h * a + (2 * h) ** 0.5 * rng.standard_normal()
            v = y + h * b + (2 * h) ** 0.5 * rng.standard_normal()
            w = z + h * c + (2 * h) ** 0.5 * rng.standard_normal()
            state[k, 0] = u + h / 2 * (10 * (v - u) - a)
            state[k, 1] = v + h / 2 * (u * (rho - w) - v - b)
            state[k, 2] = w + h / 2 * (u * v - 8 / 3 * w - c)
            sums[k] += (step >= 0) * z
    return sums / steps


def section_lorenz():
    seconds, solution = timed(lambda: jp.solve(jp.lorenz(), 2.0))
    moments = [f(lambda x: jnp.array([x[2], x[0] ** 2])) for f in (solution.average, solution.average_error)]
    print(f"solve, on {solution.operator}: {seconds:.0f} s, ⟨z⟩ and ⟨x²⟩ = {moments[0]} ± {moments[1]}")
    seconds, slope = timed(lambda: jp.response(jp.lorenz(), 2.0, lambda x: x[2]))
    print(
        f"response: {seconds:.0f} s, {slope.params_gradient['rho']:.4f} ± {slope.params_gradient_error['rho']:.4f}"
    )
    with ThreadPoolExecutor(2) as pool:
        up, down = pool.map(lambda k: heun(np.random.default_rng(k), 28.75 - 1.5 * k, 6 * 10**6), range(2))
    print(f"differences of Heun's method: {(up - down).mean() / 1.5:.4f} ± {(up - down).std() / 12:.4f}")


def wells(x):
    return [x - x**3 + 0.1]


def ring(x, y):
    return [x * (1 - x**2 - y**2) - 2 * y, y * (1 - x**2 - y**2) + 2 * x]


def contests():
    """A drift for Δ = 0.3 between walls at ±2.5, its dimension, ⟨x²⟩, and the time in which it settles."""
    line = [
        quad(lambda x, k=k: x**k * np.exp((x**2 - x**4 / 2 + 0.2 * x) / 0.3), -2.5, 2.5)[0] for k in (0, 2)
    ]
    yield wells, 1, line[1] / line[0], 150.0
    radial = [quad(lambda s, k=k: s**k * np.exp((s - s**2 / 2) / 0.3), 0, 6.25)[0] for k in (0, 1)]
    yield ring, 2, radial[1] / radial[0] / 2, 8.0


def by_fplanck(drift, dim, cells, _):
    import fplanck

    # Its last release calls a function that NumPy 2 has renamed.
    np.product = np.prod

    def run():
        sizes = {"extent": [5.0] * dim, "resolution": 5.0 / cells * (1 + 1e-12)}
        solver = fplanck.fokker_planck(
            temperature=0.15 / constants.k, drag=1.0, force=lambda *x: np.array(drift(*x)), **sizes
        )
        return (solver.steady_state() * solver.grid[0] ** 2).sum()

    return run


def by_pde(drift, dim, cells, duration):
    """It has no solver for a steady state with a drift, so it steps there, just within the limit of stability."""
    import pde

    grid = pde.CartesianGrid([(-2.5, 2.5)] * dim, cells)
    x = np.moveaxis(grid.cell_coords, -1, 0)
    fields = {"v": pde.VectorField(grid, np.array(drift(*x)))}
    equation = pde.PDE({"p": "0.15 * laplace(p) - divergence(v * p)"}, bc={"value": 0}, consts=fields)
    start, width = pde.ScalarField(grid, np.exp(-((x**2).sum(0) ** 2))), 5 / cells
    step = min(width**2 / (0.4 * dim), 0.3 / np.abs(fields["v"].data).max() ** 2)
    stepper = pde.solvers.EulerSolver(equation, backend="numba").make_stepper(start, step)
    stepper(start.copy(), 0, step)

    def run():
        stepper(state := start.copy(), 0, duration)
        return (state.data * x[0] ** 2).sum() / state.data.sum()

    return run


def section_rivals():
    for drift, dim, exact, duration in contests():
        flow = jp.Flow(
            lambda x, p, drift=drift: jnp.array(drift(*x)),
            None,
            ([-2.5] * dim, [2.5] * dim),
            walls="reflecting",
        )
        ours, solution = timed(partial(jp.solve, flow, 0.3), 6)
        print(
            f"{drift.__name__}: jaxpart {ours:.3f} s, error {abs(solution.average(square) / exact - 1):.0e}"
        )
        for rival in (by_fplanck, by_pde):
            cells, targets, seconds = 25, [1e-4, 1e-6], 0.0
            while targets and seconds < PATIENCE / 4:
                seconds, value = timed(rival(drift, dim, cells := 2 * cells, duration), 1 + (seconds < 0.1))
                error = abs(value / exact - 1)
                # Both are of second order, so the time at the target follows from that of a grid near it.
                while targets and (error < targets[0] or seconds >= PATIENCE / 4):
                    needed = seconds * (error / targets[0]) ** (dim / 2 + (rival is by_pde))
                    ran = f"{cells} cells a side took {seconds:.3f} s, with {error:.0e}"
                    print(
                        f"  {rival.__name__[3:]} at {targets.pop(0):.0e}: {needed / ours:.2g} times ({ran})",
                        flush=True,
                    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("table", "lorenz", "rivals"):
        globals()[f"section_{name}"]()
