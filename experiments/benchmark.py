"""Runs jaxpart and its rivals in one run, at equal accuracy, on whatever device is present.

    pip install ".[bench]"
    python experiments/benchmark.py [SECTION ...]

The sections are release, walkers, grid, starts, flows, solve, fields, threads, simulate, orbits, lyapunov,
noise, dimensions, larger, particles, gradient, space, rare and gpu.
Each measurement has a process of its own, so that its first call compiles and its peak memory is its own.
Trust the ratios within a run, not the seconds.
"""

import contextlib
import functools
import itertools
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

DATA = Path(__file__).parents[1] / "tests/data"
ROWS = json.loads((DATA / "noisy_maps.json").read_text("utf-8"))["rows"]
LOZI = {str(row["noise"]): row["escape_rate"] for row in ROWS if row["params"].get("a") == 1.85}
# A histogram of 200 × 200 bins has d = 1/(steps · bin area · ∫ρ²), so d = 1e-6 takes this many steps.
LANGEVIN_STEPS, TIMED_STEPS = 3.4e9, 10**8
HENON_ORBITS = 1614
RELEASE = "a06dc63"


def library():
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    import jaxpart

    return jaxpart


def timed(function, repeats):
    """The first call's time and result, and the median time of the later ones."""
    times, results = [], []
    for repeat in range(1 + repeats):
        start = time.perf_counter()
        results.append(function(repeat))
        times.append(time.perf_counter() - start)
    return {"first": times[0], "warm": float(np.median(times[1:])) if repeats else None}, results[0]


def job_solve(noise, tol, repeats):
    jp = library()
    # Each repeat has a parameter value not seen before.
    times, result = timed(lambda k: jp.solve(jp.lozi(a=1.85 + 0.001 * k), noise, tol=tol), repeats)
    note = f"N {len(result.partition)} → {len(result.weights)}, γ {result.escape_rate / LOZI[str(noise)] - 1:+.1e}"
    note += f", residual {result.residual:.0e}"
    return times, note + ("" if result.converged else ", not converged")


def job_notebook():
    """A map typed in a cell, then another in its place, then new parameter values."""
    jp = library()
    from gallery_cases import typed_lozi

    def edited(x, p):
        return typed_lozi(x, p).at[0].add(0.01 * x[1])

    def solve(f, a):
        return jp.solve(jp.Map(f, {"a": a, "b": 0.3}, ([-2.5, -2.5], [2.5, 2.5])), 0.01)

    first, again = (timed(lambda _, f=f: solve(f, 1.85), 0)[0]["first"] for f in (typed_lozi, edited))
    warm = timed(lambda k: solve(typed_lozi, 1.851 + 0.001 * k), 11)[0]["warm"]
    return {"first": first, "warm": warm, "edited": again}, f"another function: {again:.1f} s"


def job_ikeda():
    jp = library()
    times, result = timed(lambda _: jp.solve(jp.ikeda(), 0.01), 0)
    [exact] = [row["escape_rate"] for row in ROWS if row["map"] == "ikeda"]
    return times, f"γ {result.escape_rate / exact - 1:+.1e}"


def job_field(name):
    jp = library()
    from field_cases import FIELD_CASES

    times, result = timed(lambda _: jp.solve(*FIELD_CASES[name]), 0)
    mean, square = result.average(lambda x: (x[0], x[0] ** 2))
    note = f"γ {result.escape_rate:.7g} ± {result.escape_rate_error:.0e}, ⟨x⟩ {mean:.7g}, ⟨x²⟩ {square:.7g}"
    return times, f"{note}, {len(result.weights)} Gaussians, on {result.operator}, {result.message}"


def larger_case(name):
    """A map with many variables, and its noise."""
    jp = library()
    from field_cases import FIELD_CASES, network_of, ring_of

    kind, _, size = name.rpartition(" of ")
    if name in FIELD_CASES:
        return FIELD_CASES[name]
    if kind == "Lozi ring":
        return jp.coupled_lozi(sites=int(size)), {"2": 0.2, "3": 0.05}[size]
    return {"ring": ring_of, "network": network_of}[kind](int(size))


def job_larger(name, repeats=0, tol=None, operator="auto"):
    jp, case = library(), larger_case(name)
    times, result = timed(lambda _: jp.solve(*case, tol=tol, operator=operator), repeats)
    rate, error = result.escape_rate, result.escape_rate_error
    note = (
        f"γ {rate:.7g} ± {error:.1e}, residual {result.residual:.0e}, on {result.operator}, {result.message}"
    )
    return {**times, "rate": rate, "error": error}, note


def job_counter(name, steps):
    from rivals import counter

    escapes = counter(name, *larger_case(name))
    times, count = timed(lambda _: escapes(steps), 2)
    return {**times, "step": times["warm"] / steps}, f"{count} escapes in {steps:.0e} steps"


def job_step(dim):
    """The particles' own loop, with the last kick integrated."""
    library()
    from jaxpart._numerics.budget import Budget
    from jaxpart.operator import Populations
    from jaxpart.systems.problem import make_problem

    populations = Populations(make_problem(*larger_case(f"ring of {dim}")), 0.01, 0, Budget())
    populations.integrates = True
    times, (tally, *_) = timed(lambda _: populations._run(4000 // dim), 2)
    return times, f"{1e9 * times['warm'] / tally.steps.sum() / dim:.1f} ns for each coordinate of a step"


def job_gradient():
    """In the 100 weights of a network."""
    jp, (system, noise) = library(), larger_case("network of 10")
    import jax

    solution, weights = jp.solve(system, noise), system.params["weights"]

    def rate(weights):
        return jp.refit(solution, system.with_params(weights=weights), noise).escape_rate

    value, slope = (
        timed(lambda _, f=f: f(weights).block_until_ready(), 2)[0] for f in (rate, jax.grad(rate))
    )
    return slope, f"{slope['warm'] / value['warm']:.1f} times the value, which takes {value['warm']:.1f} s"


def job_without(place, job, *arguments):
    """Another job, with the work of the threads of one module done in turn."""
    library()
    from unittest import mock

    with mock.patch(f"jaxpart.{place}.thread_safe", return_value=False):
        return globals()[f"job_{job}"](*arguments)


def job_numba():
    from rivals import langevin

    times, rate = timed(lambda _: langevin(TIMED_STEPS), 5)
    return times, f"γ {rate / LOZI['0.01'] - 1:+.1e}"


def job_simulate():
    jp = library()
    times, run = timed(lambda k: jp.simulate(jp.lozi(), 0.01, TIMED_STEPS, k, bins=200), 3)
    return times, f"γ {run.escape_rate / LOZI['0.01'] - 1:+.1e}"


def job_grid(noise, tol=1e-3, repeats=1):
    jp = library()
    times, result = timed(lambda _: jp.solve_on_grid(jp.lozi(), noise, tol), repeats)
    return times, f"γ {result.escape_rate / LOZI[str(noise)] - 1:+.1e}"


def job_slope(way):
    """Lozi's γ and its gradient in a and Δ, under jit. The first call includes finding the nodes."""
    jp = library()
    import jax
    from by_hand import fixed_blocks

    def on_grid():
        grid = jp.make_grid(jp.lozi(), 0.01)
        return lambda a, noise: jp.solve_on_grid(jp.lozi(a), noise, grid=grid).escape_rate

    def by_refit():
        solution = jp.solve(jp.lozi(), 0.01)
        return lambda a, noise: jp.refit(solution, jp.lozi(a), noise).escape_rate

    @functools.cache
    def slope():
        rate = {"grid": on_grid, "refit": by_refit, "by hand": fixed_blocks}[way]()
        return jax.jit(jax.value_and_grad(rate, (0, 1)))

    times, (rate, slopes) = timed(lambda k: jax.block_until_ready(slope()(1.85 + 0.001 * k, 0.01)), 9)
    return times, f"γ {rate / LOZI['0.01'] - 1:+.1e}, ∂γ/∂a {slopes[0]:.6f}"


def job_start(function, name, noise):
    """A map's exit time, its density after 20 steps, or the likelihood of 20 rows, from one point."""
    jp = library()
    system, start = (jp.lozi(), np.array([0.1, 0.1])) if name == "lozi" else (logistic_map(), np.array([0.3]))
    states = itertools.accumulate(range(19), lambda x, _: system(x), initial=start)
    rows = np.array([x[0] for x in states])

    def observe(y, x, params):
        return -((y - x[0]) ** 2) / (4 * noise)

    work = {
        "first_exit": lambda _: jp.first_exit(system, noise).mean_time(start),
        "evolve": lambda _: jp.evolve(system, noise, start, [20]).average(lambda x: x[0])[0],
        "log_likelihood": lambda _: jp.log_likelihood(system, noise, rows, observe, start),
    }
    times, value = timed(lambda k: float(work[function](k)), 1)
    return times, f"{value:.7g}"


def job_mapped(name, count):
    """The work of `job_sweep` and `job_logistic`, as a vmap on one grid."""
    jp = library()
    import jax

    if name == "lozi":
        values, problem = np.geomspace(0.003, 0.1, count), lambda noise: (jp.lozi(), noise)
        listed = jp.lozi(), [0.003, 0.1]
    else:
        system = logistic_map()
        values, problem = np.linspace(3.5, 4, count), lambda r: (system.with_params(r=r), 1e-4)
        listed = system, 1e-4, {"r": [3.5, 4]}

    @functools.cache
    def mapped():
        grid = jp.make_grid(*listed)
        return jax.jit(jax.vmap(lambda value: jp.solve_on_grid(*problem(value), grid=grid).converged))

    times, converged = timed(lambda _: np.asarray(mapped()(values)), 1)
    return times, f"{converged.sum()} of {converged.size} converged"


def job_large_grid(name, noise, tol):
    """The first call includes `make_grid`, and a warm one is a solve on that grid."""
    jp = library()
    system = jp.lozi() if name == "lozi" else larger_case(name)[0]
    grid = functools.cache(lambda: jp.make_grid(system, noise, tol=tol, whole=False))

    def solved(_):
        result = jp.solve_on_grid(system, noise, grid=grid())
        note = f"γ {result.escape_rate:.7g} ± {result.escape_rate_error:.0e} on {grid()._count} cells"
        return note + ("" if result.converged else ", not converged")

    return timed(solved, 1)


def flow_case(name):
    """A flow, and its noise."""
    jp = library()
    import jax.numpy as jnp

    def box(half, dim):
        return [-half] * dim, [half] * dim

    drift, domain, noise = {
        "double well": (lambda x, k: k * x - x**3 + 0.1, box(2.5, 1), 0.3),
        "limit cycle": (lambda x, k: x * (k - x @ x) + 2 * jnp.array([-x[1], x[0]]), box(2.5, 2), 0.3),
        "Van der Pol": (lambda x, k: jnp.array([x[1], k * (1 - x[0] ** 2) * x[1] - x[0]]), box(4, 2), 0.02),
        "spiral": (lambda x, k: jnp.array([x[1], -x[0]]) - k * x, box(4, 2), 1.0),
        "spiral in space": (lambda x, k: jnp.array([x[1], -x[0], 0]) - k * x, box(1.5, 3), 0.5),
    }[name]
    return jp.Flow(drift, 1.0, domain), noise


def job_flow(function, name, repeats=3):
    jp, (flow, noise) = library(), flow_case(name)
    import jax

    def square(x):
        return x[0] ** 2

    def observe(y, x, params):
        return -2 * (y - x[0]) ** 2

    def likelihood(k):
        rows = np.sin(np.arange(10.0))
        return jp.log_likelihood(jp.Flow(flow.v, k, flow.domain), noise, rows, observe, start, interval=0.5)

    def mapped(noises):
        return jax.vmap(lambda noise: jp.solve_on_grid(flow, noise, grid=grid()).escape_rate)(noises)

    start = np.full(flow.dim, 0.5)
    grid = functools.cache(lambda: jp.make_grid(flow, [noise, 2 * noise]))
    compiled = functools.cache(lambda: grid() and jax.jit(mapped))
    work, value = {
        "solve": (lambda: jp.solve(flow, noise), lambda result: result.average(square)),
        "first_exit": (lambda: jp.first_exit(flow, noise), lambda result: result.mean_time(start)),
        "evolve": (lambda: jp.evolve(flow, noise, start, [0.5, 3]), lambda result: result.average(square)[1]),
        "sweep": (
            lambda: jp.sweep(flow, np.geomspace(0.02, 0.5, 100)),
            lambda result: result.converged.sum(),
        ),
        "log_likelihood": (lambda: float(likelihood(1.0)), float),
        "its gradient": (lambda: float(jax.grad(likelihood)(1.0)), float),
        "vmap": (lambda: np.asarray(compiled()(noise * np.linspace(1, 2, 64))), np.mean),
    }[function]
    times, result = timed(lambda _: work(), repeats)
    return times, f"{value(result):.10g}"


def job_ulam(noise, patience):
    """The cheapest resolution that reaches 0.1%, found with the answer in hand, which favours the rival."""
    from rivals import ulam

    for cells in 2 * 1.5 ** np.arange(9):
        times, rate = timed(lambda _, cells=cells: ulam(noise, cells), 0)
        if (reached := abs(rate / LOZI[str(noise)] - 1) < 1e-3) or times["first"] > patience:
            break
    note = f"γ {rate / LOZI[str(noise)] - 1:+.1e} at {cells:.1f} cells per σ" + (
        "" if reached else ", given up"
    )
    return {**times, "warm": times["first"]}, note


def job_orbits():
    jp = library()
    times, orbits = timed(lambda _: jp.find_orbits(jp.henon(), 20), 3)
    return times, f"{len(orbits)} of {HENON_ORBITS} orbits"


def job_flow_orbits():
    jp = library()
    times, orbits = timed(lambda _: jp.find_orbits(jp.lorenz(), 3, section=jp.Section([0, 0, 1], 27)), 3)
    return times, f"{len(orbits)} orbits"


def job_pynamicalsys(patience):
    """Newton from points of the attractor, always at the period that is furthest from complete."""
    from pynamicalsys import DiscreteDynamicalSystem

    counts = np.array([2, 1, 0, 1, 0, 2, 4, 7, 6, 10, 14, 19, 32, 44, 72, 102, 166, 233, 364, 535])
    assert counts.sum() == HENON_ORBITS
    system, parameters = DiscreteDynamicalSystem(model="henon map"), [1.4, 0.3]
    points = system.trajectory([0.1, 0.1], 1_000_000, parameters=parameters, transient_time=100)
    newton = functools.partial(
        system.find_periodic_orbit, parameters=parameters, convergence_threshold=1e-9, max_iter=30
    )
    newton(np.array([0.6, 0.2]), 1)
    found, tried, start = [set() for _ in counts], np.zeros(len(counts), int), time.perf_counter()
    while sum(map(len, found)) < 0.95 * HENON_ORBITS and time.perf_counter() - start < patience:
        period = 1 + int(np.argmax((counts - [len(keys) for keys in found]) / (100 + tried)))
        for guess in points[tried[period - 1] :][:100]:
            try:
                x, y = newton(guess, period)
            except (RuntimeError, ValueError, np.linalg.LinAlgError):
                continue
            cycle = []
            for _ in range(period):
                x, y = 1 - 1.4 * x * x + y, 0.3 * x
                cycle.append(round(x, 5))
            if len(set(cycle)) == period:
                found[period - 1].add(tuple(sorted(cycle)))
        tried[period - 1] += 100
    seconds = time.perf_counter() - start
    return {
        "first": None,
        "warm": seconds,
    }, f"{sum(map(len, found))} of {HENON_ORBITS} orbits from {tried.sum()} guesses"


def job_sweep():
    jp = library()
    times, result = timed(lambda _: jp.sweep(jp.lozi(), np.geomspace(0.003, 0.1, 32)), 1)
    fits = timed(lambda _: result.basis_size, 0)[0]["first"]
    return (
        times,
        f"{result.converged.sum()} of {result.converged.size} converged; then all the fits {fits:.1f} s",
    )


def logistic_map():
    return library().Map(lambda x, p: p["r"] * x * (1 - x), {"r": 4.0}, (0, 1))


def job_logistic(points):
    jp, system = library(), logistic_map()
    times, result = timed(lambda _: jp.sweep(system, 1e-4, {"r": np.linspace(3.5, 4, points)}), 0)
    return times, f"{result.converged.sum()} converged"


def job_lyapunov():
    jp = library()
    times, result = timed(lambda k: jp.lyapunov_exponents(jp.henon(), 0, key=k), 3)
    return {**times, "error": float(result.errors[0])}, f"{result.exponents[0]:.5f} ± {result.errors[0]:.1e}"


def job_rival_lyapunov():
    """On one core. Its error is the scatter of independent trajectories."""
    from pynamicalsys import DiscreteDynamicalSystem

    system = DiscreteDynamicalSystem(model="henon map")

    def runs(_):
        starts = np.linspace(0, 0.2, 64)
        return [
            system.lyapunov([x, 0.1], 2**16, parameters=[1.4, 0.3], transient_time=100)[0] for x in starts
        ]

    times, values = timed(runs, 1)
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return {**times, "error": error}, f"{np.mean(values):.5f} ± {error:.1e}"


def job_driven(dim):
    jp = library()
    from gallery_cases import driven_lozi

    system = driven_lozi(dim - 2)
    times, result = timed(lambda _: jp.solve(system, 0.03, tol=0.01), 1)
    error, bar = result.escape_rate / LOZI["0.03"] - 1, result.escape_rate_error / LOZI["0.03"]
    return (
        times,
        f"N {len(result.partition)} → {len(result.weights)}, γ {error:+.1e} ± {bar:.0e}, {result.message}",
    )


def job_driven_simulation(dim):
    jp = library()
    from gallery_cases import driven_lozi

    # Two standard errors of γ are then under 1%.
    system = driven_lozi(dim - 2)
    times, run = timed(lambda k: jp.simulate(system, 0.03, 2 * 10**6, k), 1)
    return (
        times,
        f"γ {run.escape_rate / LOZI['0.03'] - 1:+.1e} ± {2 * run.escape_rate_error / LOZI['0.03']:.0e}",
    )


def job_rare(noise):
    """Warm seconds for an error of 10%, from the run's own time and error, by both methods."""
    jp = library()
    system = jp.lozi(1.6)
    times, rare = timed(lambda _: jp.rare_escape(system, noise), 1)
    walk, run = timed(lambda k: jp.simulate(system, noise, TIMED_STEPS, k, bins=10), 1)
    # An error of 10% takes a hundred escapes.
    crossing = 100 * walk["warm"] / run.steps / (times["warm"] * (rare.log_escape_rate_error / 0.1) ** 2)
    note = f"γ = {rare.escape_rate:.2g} ± {rare.log_escape_rate_error:.0%}"
    return times, f"{note}; at equal error they would cross at γ = {crossing:.0e}"


def measure(name, job, *arguments, cache=None, package=None, device=None):
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"JAX_COMPILATION_CACHE_DIR": cache} if cache else {}
    environment |= {"PYTHONPATH": package} if package else {}
    environment |= {"JAX_PLATFORMS": device} if device else {}
    command = [sys.executable, __file__, "--job", job, json.dumps(arguments)]
    row = json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)
    first, warm = ("" if row[key] is None else f"{row[key]:.3g}" for key in ("first", "warm"))
    print(f"| {name} | {first} | {warm} | {row['memory']:.1f} | {row['note']} |", flush=True)
    return row


@contextlib.contextmanager
def released_package():
    """A folder with the release, taken from the git history."""
    command = ["git", "archive", RELEASE, "jaxpart"]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(command, cwd=Path(__file__).parents[1], check=True, stdout=subprocess.PIPE)
        subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
        yield folder


def beside_release(jobs):
    ratios = []
    with released_package() as folder:
        for name, job in jobs.items():
            old, new = (
                measure(f"{name}, {RELEASE}", *job, package=folder),
                measure(name, *job),
            )
            ratios += [
                f"{name}, {key}: {old[key] / new[key]:.2f}"
                for key in ("first", "edited", "warm")
                if new.get(key)
            ]
    return "Times faster than the release:\n" + "\n".join(ratios)


def section_release():
    return beside_release(
        {
            "typed Lozi": ["notebook"],
            "Ikeda": ["ikeda"],
            "Lozi, Δ = 1e-4": ["solve", 1e-4, 1e-3, 0],
            "solve_on_grid, Δ = 0.01": ["grid", 0.01, 1e-5, 5],
        }
    )


def section_grid():
    ratios = beside_release(
        {
            "Lozi's gradient by solve and refit": ["slope", "refit"],
            "Lozi, a sweep of 32 values of Δ": ["sweep"],
            "Logistic map, a sweep of 250 parameters": ["logistic", 250],
        }
    )
    measure("The gradient on a grid", "slope", "grid")
    measure("The gradient on cells chosen by hand, with no error bar", "slope", "by hand")
    measure("The 32 values of Δ by vmap on a grid", "mapped", "lozi", 32)
    measure("The 250 parameters by vmap on a grid", "mapped", "logistic", 250)
    return ratios


def section_starts():
    functions = "first_exit", "evolve", "log_likelihood"
    cases = [("logistic", 1e-3), ("lozi", 0.01)]
    ratios = beside_release(
        {f"{f}, {name}": ["start", f, name, noise] for f in functions for name, noise in cases}
    )
    for function in functions:
        measure(f"{function}, lozi at Δ = 1e-4", "start", function, "lozi", 1e-4)
    return ratios


def section_flows():
    jobs = [("solve", name) for name in ("double well", "limit cycle", "Van der Pol", "spiral in space")]
    jobs += [(function, name) for function in ("first_exit", "evolve") for name in ("double well", "spiral")]
    jobs += [("sweep", "double well", 1), ("log_likelihood", "spiral"), ("its gradient", "spiral")]
    return beside_release({", ".join(job[:2]): ["flow", *job] for job in jobs})


def section_walkers():
    return beside_release(
        {
            "simulate, 1e8 steps": ["simulate"],
            "steps of a ring of 16": ["step", 16],
            "particles, three logistic maps": ["larger", "three logistic", 1, None, "particles"],
            "lyapunov_exponents, Hénon": ["lyapunov"],
            "find_orbits, Hénon to period 20": ["orbits"],
            "pieces, driven Lozi in 4-d": ["driven", 4],
        }
    )


def section_lyapunov():
    ours, rival = (
        measure("lyapunov_exponents, Hénon", "lyapunov"),
        measure("pynamicalsys, one core", "rival_lyapunov"),
    )
    ratio = rival["warm"] / os.cpu_count() * rival["error"] ** 2 / (ours["warm"] * ours["error"] ** 2)
    return f"pynamicalsys, shared perfectly between the cores, over lyapunov_exponents at equal error: {ratio:.1f}"


def section_solve():
    with tempfile.TemporaryDirectory() as cache:
        ours = measure("solve, Δ = 0.01", "solve", 0.01, 1e-3, 7, cache=cache)
        cached = measure("the same, with the compilation cache", "solve", 0.01, 1e-3, 0, cache=cache)
    numba = measure("Numba, 1e8 steps", "numba")["warm"] * LANGEVIN_STEPS / TIMED_STEPS
    ratios = [numba / seconds for seconds in (ours["warm"], ours["first"], cached["first"])]
    return "Numba at 3.4e9 steps (extrapolated) over solve: warm {:.1f}, first {:.1f}, cached {:.1f}".format(
        *ratios
    )


def section_fields():
    for row in json.loads((DATA / "field_maps.json").read_text("utf-8"))["rows"]:
        measure(row["name"], "field", row["name"])


def section_threads():
    lines = []
    for name, place, job in [
        ("the nodes in solve", "solution.fitting", ["solve", 0.01, 1e-3, 11]),
        ("Newton's method through a flow", "orbits.search", ["flow_orbits"]),
    ]:
        both, one = measure(f"a thread for {name}", *job), measure("none", "without", place, *job)
        lines.append(f"Without a thread for {name}, times slower: {one['warm'] / both['warm']:.2f}")
    return "\n".join(lines)


def section_simulate():
    ours, numba = measure("simulate, 1e8 steps", "simulate"), measure("Numba, 1e8 steps", "numba")
    return f"simulate over Numba: {ours['warm'] / numba['warm']:.1f}"


def section_orbits():
    ours = measure("find_orbits, Hénon to period 20", "orbits")
    rival = measure("pynamicalsys, to 95% of them", "pynamicalsys", 30 * ours["warm"])
    return f"pynamicalsys over find_orbits: {rival['warm'] / ours['warm']:.1f}"


def section_noise():
    for noise in (0.1, 0.01, 0.003, 0.001, 0.0001):
        ours = measure(f"solve, Δ = {noise}", "solve", noise, 1e-3, 1)
        measure(f"solve_on_grid, Δ = {noise}", "grid", noise)
        measure(f"Ulam, Δ = {noise}", "ulam", noise, max(ours["warm"], 3))


def section_dimensions():
    for dim in (4, 8, 16):
        measure(f"driven Lozi, {dim}-d", "driven", dim)
    measure("simulate to 1%, 16-d", "driven_simulation", 16)


def section_larger():
    for name in ("Lozi ring of 2", "Lozi ring of 3", "ring of 64"):
        measure(name, "larger", name)
    for dim in (4, 16, 64):
        measure(f"steps of a ring of {dim}", "step", dim)


def beside_counter(name, ours, seconds, error):
    """Counting has the variance γ / steps."""
    step = measure("Numba", "counter", name, 10**7 if "of" in name else 10**8)["step"]
    ratio = step * ours["rate"] / error**2 / seconds
    return f"{name}: Numba at a relative error of {error / ours['rate']:.1e}, over solve: {ratio:.2f}"


def section_particles():
    lines = []
    for name in ("hyperchaotic henon", "three logistic", "ring of 16", "network of 6"):
        ours = measure(name, "larger", name, 1, None, "particles")
        lines.append(beside_counter(name, ours, ours["warm"], ours["error"]))
    return "\n".join(lines)


def section_gradient():
    measure("grad of refit, by particles", "gradient")


def section_space():
    lines = []
    for name in ("hyperchaotic henon", "three logistic"):
        ours = measure(name, "larger", name, 0, 1e-4, "nodes")
        lines.append(beside_counter(name, ours, ours["first"], 1e-4 * ours["rate"]))
    return "\n".join(lines)


def section_rare():
    for noise in (0.005, 0.003):
        measure(f"rare_escape, Lozi at a = 1.6, Δ = {noise}", "rare", noise)


def section_gpu():
    """Without a GPU, both rows of each pair are the CPU's."""
    jobs = {
        "Lozi's gradient on a grid": ["slope", "grid"],
        "A ring of 64": ["larger", "ring of 64", 1],
        "Three logistic maps on a grid": ["large_grid", "three logistic", 4e-4, 1e-3],
        "Lozi on a grid, Δ = 1e-6": ["large_grid", "lozi", 1e-6, 1e-3],
        "A planar flow at 64 values of Δ under vmap": ["flow", "vmap", "spiral", 1],
        "Van der Pol's flow": ["flow", "solve", "Van der Pol", 1],
    }
    # A CPU takes the values in turn, so a part of them gives its time for all.
    default = measure("1000 values of Δ under vmap", "mapped", "lozi", 1000)
    cpu = measure("25 values of Δ under vmap, on the CPU", "mapped", "lozi", 25, device="cpu")
    ratios = [f"1000 values of Δ under vmap: {40 * cpu['warm'] / default['warm']:.1f}"]
    for name, job in jobs.items():
        default = measure(name, *job)
        cpu = measure(f"{name}, on the CPU", *job, device="cpu")
        ratios.append(f"{name}: {cpu['warm'] / default['warm']:.1f}")
    return "Times faster than the CPU, warm:\n" + "\n".join(ratios)


def peak_gibibytes():
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def main():
    if sys.argv[1:2] == ["--job"]:
        warnings.simplefilter("ignore")
        times, note = globals()[f"job_{sys.argv[2]}"](*json.loads(sys.argv[3]))
        print(json.dumps({**times, "note": note, "memory": peak_gibibytes()}))
        return
    sections = {name[8:]: value for name, value in globals().items() if name.startswith("section_")}
    if set(sys.argv[1:]) - set(sections):
        sys.exit(__doc__)
    probe = "import jax; print('JAX', jax.__version__, 'on', jax.devices()[0].device_kind, end='')"
    device = subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True, check=True).stdout
    print(f"{device}, {os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for name in sys.argv[1:] or sections:
        print("\n| Work | first call, s | warm, s | peak host GiB | result |\n|---|---|---|---|---|")
        if summary := sections[name]():
            print(f"\n{summary}")


if __name__ == "__main__":
    main()
