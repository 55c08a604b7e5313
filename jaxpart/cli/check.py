"""The main jobs on the CPU and on a GPU, with their agreement and their times."""

import importlib.util
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..analysis.evolving import evolve
from ..analysis.exits import first_exit
from ..analysis.series import log_likelihood
from ..operator import make_grid
from ..orbits.search import find_orbits
from ..sampling.lyapunov import lyapunov_exponents
from ..sampling.rare.escape import rare_escape
from ..sampling.simulation import simulate
from ..solution.grid import solve_on_grid
from ..solution.refit import refit
from ..solution.solve import solve
from ..sweep.driver import sweep
from ..systems.examples import circle_map, coupled_lozi, henon, lorenz, lozi, standard_map
from ..systems.flow import Flow, Section

# Results agree if they are within this many joint error bars.
_BARS = 4.0
_START = np.array([0.1, 0.1])


def _rate(result: Any) -> tuple[float, float]:
    return np.mean(result.escape_rate), np.mean(result.escape_rate_error)


def _orbits() -> tuple[float, float]:
    return sum(np.log(abs(orbit.multipliers[0])) for orbit in find_orbits(henon(), 12, progress=False)), 1e-8


def _gradient() -> tuple[float, float]:
    solution = solve(lozi(), 0.01, progress=False)
    return jax.grad(lambda a: refit(solution, lozi(a), 0.01).escape_rate)(1.85), 1e-5


def _slope_on_a_grid() -> tuple[float, float]:
    grid = make_grid(lozi(), 0.01, progress=False)
    return jax.grad(lambda a: solve_on_grid(lozi(a), 0.01, grid=grid).escape_rate)(1.85), 1e-5


def _exit_time(system: Any) -> tuple[Any, Any]:
    exits = first_exit(system, 0.01)
    mean_time = exits.mean_time(_START)
    return mean_time, mean_time * exits.error


def _survival(system: Any) -> tuple[float, float]:
    evolution = evolve(system, 0.01, _START, [20])
    return evolution.survival[0], evolution.survival_error[0]


def _observe(y: Any, x: Any, params: Any) -> Any:
    return -((y - x[0]) ** 2) / 0.04


def _likelihood() -> tuple[Any, float]:
    return log_likelihood(lozi(), 0.01, [0.1, 0.8, -0.5, 0.3], _observe, _START), 1e-3


def _double_well(x: Any, params: Any) -> Any:
    return x - x**3


def _turning(x: Any, params: Any) -> Any:
    return jax.numpy.array([x[1], -x[0]]) - 0.1 * x


def _spiral() -> Flow:
    return Flow(_turning, None, ([-0.6, -0.6], [0.6, 0.6]))


def _slope_of_a_flow() -> tuple[float, float]:
    flow = Flow(_double_well, None, (-2, 2))
    grid = make_grid(flow, 1.0, progress=False)
    return jax.grad(lambda noise: solve_on_grid(flow, noise, grid=grid).escape_rate)(1.0), 1e-8


def _rare_rate() -> tuple[Any, Any]:
    rare = rare_escape(circle_map(0.0, 0.8, holes=[(0.4, 0.6)]), 0.002, 0.2, progress=False)
    return rare.log_escape_rate, rare.log_escape_rate_error


def _exponent(system: Any) -> tuple[float, float]:
    result = lyapunov_exponents(system, progress=False)
    return result.exponents[0], result.errors[0]


def _flow_average() -> tuple[float, float]:
    run = simulate(lorenz(), 2.0, 10**7, progress=False)
    return run.average(lambda x: x[2]), run.average_error(lambda x: x[2])


def _flow_orbits() -> tuple[float, float]:
    orbits: Any = find_orbits(lorenz(), 2, progress=False, section=Section([0, 0, 1], 27))
    return sum(orbit.time for orbit in orbits), 1e-9


JOBS: dict[str, Callable[[], tuple[float, float]]] = {
    "find_orbits": _orbits,
    "solve": lambda: _rate(solve(lozi(), 0.01, progress=False)),
    "solve by pieces": lambda: _rate(solve(lozi(), 0.03, operator="pieces", progress=False)),
    "solve by particles": lambda: _rate(solve(coupled_lozi(), 0.05, operator="particles", progress=False)),
    "solve and grad": _gradient,
    "make_grid and grad": _slope_on_a_grid,
    "first_exit": lambda: _exit_time(lozi()),
    "evolve": lambda: _survival(lozi()),
    "log_likelihood": _likelihood,
    "sweep": lambda: _rate(sweep(lozi(), np.geomspace(0.01, 0.1, 16), progress=False)),
    "simulate": lambda: _rate(simulate(lozi(), 0.01, progress=False)),
    "lyapunov_exponents": lambda: _exponent(henon()),
    "a circle": lambda: _rate(solve(circle_map(0.0, 0.8, holes=[(0.4, 0.6)]), 0.01, progress=False)),
    "a torus with a hole": lambda: _rate(
        solve(standard_map(holes=[([0.2, 0.2], [0.4, 0.4])]), 0.01, progress=False)
    ),
    "rare_escape": _rare_rate,
    "solve a flow": lambda: _rate(solve(_spiral(), 0.01, progress=False)),
    "grad of a flow": _slope_of_a_flow,
    "exits of a flow": lambda: _exit_time(_spiral()),
    "evolve a flow": lambda: _survival(_spiral()),
    "simulate a flow": _flow_average,
    "exponents of a flow": lambda: _exponent(lorenz()),
    **({"orbits of a flow": _flow_orbits} if importlib.util.find_spec("diffrax") else {}),
}
"""Each gives one number and its error."""


def _timed(job: Callable[[], tuple[float, float]], device: Any) -> tuple[float, float, str]:
    seconds = []
    with jax.default_device(device):
        for _ in range(2):
            start = time.perf_counter()
            value, error = map(float, job())
            seconds.append(time.perf_counter() - start)
    return value, error, "{:.1f} / {:.2f}".format(*seconds)


def accelerator() -> Any:
    return None if jax.default_backend() == "cpu" else jax.local_devices()[0]


def check_devices(show: Callable[[str], Any]) -> list[str]:
    """Shows the table line by line, and returns the jobs that failed."""
    cpu, gpu, failed = jax.local_devices(backend="cpu")[0], accelerator(), []
    line = "{:<20}{:>16}{:>15}{:>15}  {}".format
    show(
        f"JAX {jax.__version__}, "
        + (f"with {gpu.device_kind}" if gpu else "which finds no GPU: only the CPU is run")
    )
    show(
        line(
            "job", "CPU result", "CPU seconds", *(("GPU seconds", "agreement") if gpu else ("", ""))
        ).rstrip()
    )
    for name, job in JOBS.items():
        (value, error, seconds), rest = _timed(job, cpu), ("", "")
        if gpu:
            try:
                other, bar, times = _timed(job, gpu)
                agrees = abs(other - value) <= _BARS * np.hypot(error, bar)
                rest = (
                    times,
                    f"{abs(other / value - 1):.0e}, {'within' if agrees else 'OUTSIDE'} the error bars",
                )
            except Exception as failure:
                agrees, rest = (
                    False,
                    ("", f"FAILED: {type(failure).__name__}: {str(failure).partition(chr(10))[0]}"),
                )
            failed += [name] * (not agrees)
        show(line(name, f"{value:.8g}", seconds, *rest).rstrip())
    show("Seconds are for a first call, which compiles, and for a second.")
    return failed
