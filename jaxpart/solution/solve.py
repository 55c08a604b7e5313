"""From a map or a flow and its noise to the stationary density."""

from typing import Any

from .._checks import positive, warn
from .._numerics.budget import Budget
from ..fit.settings import Settings, check_settings
from ..fit.start import has_orbits, make_start, no_start
from ..orbits.search import Search
from ..partition.catalog import Catalog
from ..partition.optimal import MAX_PERIOD, MAX_SIZE
from ..systems.flow import Flow
from ..systems.map import Map
from ..systems.problem import Problem, concrete_problem
from ..systems.remainders import hint_at_remainders
from .fitting import fitting
from .solution import Solution, make_solution


def solved(problem: Problem, settings: Settings, budget: Budget, progress: bool | None) -> Solution:
    with fitting(problem, settings, budget, progress) as fit:
        if not has_orbits(problem.system):
            start = no_start(problem.dim)
            return make_solution(fit(start), problem, start.partition, settings)
        # The first two steps are lazy: they go to longer periods only as far as the third asks.
        orbits = Search(problem.system)
        neighbourhoods = Catalog(orbits)
        start = make_start(neighbourhoods, problem.noise, settings, budget, progress)
        return make_solution(fit(start), problem, start.partition, settings)


def solve(
    system: Map | Flow,
    noise: Any,
    method: str = "refined",
    tol: float | None = None,
    *,
    overlap: float = 0.5,
    max_period: int = MAX_PERIOD,
    max_size: int = MAX_SIZE,
    max_steps: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    operator: str = "auto",
    max_memory: float | None = None,
    max_seconds: float | None = None,
) -> Solution:
    """The stationary density ρ and the escape rate γ, with Lρ = e^(−γ) ρ.

    Periodic orbits give Gaussian neighbourhoods, which are pruned to the optimal partition and fitted
    through the residual Lρ − e^(−γ) ρ. If the result is doubtful, `converged` is False and a
    `ConvergenceWarning` names the cause.

    For a flow, γ is per unit of time, and ρ solves its own Fokker-Planck equation, with no orbits or partition. If it
    is forced, `density` is that at phase 0, and `average` is over the period.

    Args:
        system: The map or the flow.
        noise: The covariance Δ: a variance, d variances, a d×d matrix, or a function of x that returns one
            of these. Δ = 0.01 means σ = 0.1. For a flow it is per unit of time.
        method: "paper" fits only the weights and γ. "refined" also moves, reshapes and splits the Gaussians.
        tol: The relative error wanted in γ; 1e-3 by default, and 1e-2 for particles. The paper's method cannot
            aim at one, and is held to it only if it is given.
        overlap: See `optimal_partition`.
        max_period: See `optimal_partition`.
        max_size: The most Gaussians in the partition and the fit. Pieces refuse a larger partition.
        max_steps: The most steps of the optimiser: by default 80 when refined, 2000 for the paper's method.
        seed: Selects the random numbers of pieces and particles. The same input and seed give the same result; on a
            GPU, to rounding.
        progress: Whether to show progress bars; by default only in a terminal or a notebook.
        operator: How L is applied. "nodes" is a quadrature, in up to three dimensions. "pieces" takes each
            Gaussian through affine fits to the map. "particles" follows noisy trajectories, in any dimension.
            "auto" takes the cheapest that meets `tol`, and the result's `operator` says which that was.
        max_memory: In GiB, of which about 0.6 goes to JAX itself. Sizes are forecast before anything is allocated.
            By default it is 4, or a quarter of what JAX has of a GPU if that is more.
        max_seconds: After this time the best result so far is returned, with its own status and error bar. A
            compilation cannot be interrupted, and a first result needs several. Without it, each operator gives
            up after about three minutes' work; with it, particles go on until then.

    Examples:
        >>> solution = jp.solve(jp.lozi(), 0.03)
        >>> f"{solution.escape_rate:.4f}", solution.converged
        ('0.0302', True)
        >>> well = jp.Flow(lambda x, p: 1.2 - 10 * x, None, (-0.8, 0.8))
        >>> f"{jp.solve(well, 1.0).escape_rate:.6f}"
        '0.107604'
    """
    seconds = None if max_seconds is None else positive("max_seconds", max_seconds)
    budget = Budget(max_memory, seconds)
    problem = concrete_problem(system, noise, "solve", "Under jit, grad or vmap, use refit.")
    settings = check_settings(method, tol, overlap, max_period, max_size, max_steps, seed, operator)
    hint_at_remainders(system)
    solution = solved(problem, settings, budget, progress)
    if not solution.converged:
        warn(
            f"γ = {solution.escape_rate:.4g} ± {solution.escape_rate_error:.1e} did not converge: {solution.message}"
        )
    return solution
