"""From a map and its noise to the stationary density."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._checks import is_traced, warn
from .._display import progress_bar
from .._numerics.tasks import Task, call, run
from ..fit.outcome import Outcome
from ..fit.paper import fit_paper, paper_operator
from ..fit.pieces.descent import Fitter
from ..fit.pieces.missed_attractors import scout_starts
from ..fit.pieces.refinement import refine
from ..fit.settings import Numerics, Settings, check_settings
from ..fit.start import first_basis
from ..fit.status import Status
from ..gaussians.integrals import masses
from ..gaussians.mixture import Mixture
from ..gaussians.reshaping import resized
from ..operator.pieces.shapes import capacity_for, padded
from ..operator.pieces.splitting_rule import first_rule
from ..operator.pieces.terms import Operator
from ..partition.catalog import Catalog
from ..partition.optimal import MAX_PERIOD, MAX_SIZE, Partition, build_partition, partition_doubt
from ..systems.map import Map, check_system, unit_box
from ..systems.noise import Noise, as_noise
from .solution import Solution


class Start(NamedTuple):
    """What a fit needs from the orbit search."""

    partition: Partition
    basis: Mixture
    scouts: np.ndarray


def make_start(catalog: Catalog, noise: Noise, settings: Settings, progress: bool | None) -> Start:
    partition = build_partition(
        catalog, noise, settings.overlap, settings.max_period, settings.max_size, progress
    )
    if settings.method == "paper":
        if not len(partition):
            raise ValueError(
                'system has only marginal orbits, which have no neighbourhood. Use method="refined".'
            )
        if doubt := partition_doubt(partition):
            warn(doubt)
    middle, half = map(np.asarray, unit_box(catalog.system))
    basis = first_basis(catalog, partition, noise)
    attractor = middle + half * catalog.search.trajectories.attractor(1024)
    return Start(partition, basis, scout_starts(np.asarray(basis.centers), attractor))


def solve_task(
    system: Map,
    noise: Noise,
    start: Start,
    settings: Settings,
    capacity: int,
    report: Callable[[float], None],
) -> Task[Solution]:
    """The fit on a given partition. The refined basis starts out padded to `capacity`."""
    partition = start.partition
    if settings.method == "paper":
        outcome = yield from fit_paper(partition, paper_operator(partition, system, noise), settings, report)
    else:
        operator = Operator(system, noise, partition.structure, first_rule(partition.structure, False))
        outcome = yield from refine(Fitter(start.basis, operator, settings, capacity, report), start.scouts)
    return (yield from _package(outcome, partition, settings, capacity))


def _package(outcome: Outcome, partition: Partition, settings: Settings, capacity: int) -> Task[Solution]:
    system, (weights, centers, factors) = outcome.operator.system, jax.device_get(outcome.mixture)
    length = capacity if capacity >= len(weights) else padded(len(weights), system.dim)
    mixture = resized(Mixture(weights, centers, factors), length)
    mass = np.asarray((yield from call(masses, mixture, system.domain)))[: len(weights)] @ weights
    rule = outcome.operator.rule
    return Solution(
        escape_rate=np.float64(outcome.escape_rate),
        escape_rate_error=np.float64(outcome.error),
        converged=outcome.status == Status.CONVERGED,
        status=int(outcome.status),
        residual=np.float64(outcome.residual),
        weights=jax.device_put(weights / mass),
        centers=jax.device_put(centers),
        covariances=jax.device_put(factors @ factors.mT),
        history=jax.device_put(np.array(outcome.history)),
        partition=partition,
        domain=system.domain,
        params=system.params,
        noise=outcome.operator.noise.matrix,
        settings=settings,
        _numerics=Numerics(rule.cut, int(rule.level), outcome.met, outcome.horizon, outcome.closed),
    )


def solve(
    system: Map,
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
) -> Solution:
    """The stationary density ρ and the escape rate γ, with Lρ = e^(−γ) ρ.

    Periodic orbits give Gaussian neighbourhoods, which are pruned to the optimal partition and fitted
    through the residual Lρ − e^(−γ) ρ. If the result is doubtful, `converged` is False and a
    `ConvergenceWarning` names the cause.

    Args:
        system: The map.
        noise: The covariance Δ: a variance, d variances, a d×d matrix, or a function of x that returns one
            of these. Δ = 0.01 means σ = 0.1.
        method: "paper" fits only the weights and γ. "refined" also moves, reshapes and splits the Gaussians.
        tol: The relative error wanted in γ; 1e-3 by default. The paper's method cannot aim at one, and is
            held to it only if it is given.
        overlap: See `optimal_partition`.
        max_period: See `optimal_partition`.
        max_size: The most Gaussians. A partition larger than this is refused.
        max_steps: The most steps of the optimiser: by default 80 when refined, 2000 for the paper's method.
        seed: Selects the quasi-random points. The same input and seed give the same result.
        progress: Whether to show progress bars; by default only in a terminal or a notebook.

    Examples:
        >>> solution = jp.solve(jp.lozi(), 0.03)
        >>> f"{solution.escape_rate:.4f}", solution.converged
        ('0.0302', True)
    """
    noise = as_noise(noise, check_system(system))
    if is_traced((system, noise)):
        raise ValueError("system and noise must be concrete in solve. Under jit, grad or vmap, use refit.")
    settings = check_settings(method, tol, overlap, max_period, max_size, max_steps, seed)
    start = make_start(Catalog(system), noise, settings, progress)
    with progress_bar(progress, "fit", unit="round") as bar:

        def report(residual: float) -> None:
            bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
            bar.update()

        capacity = capacity_for(len(start.basis.weights), system.dim)
        solution = run(solve_task(system, noise, start, settings, capacity, report))
    if not solution.converged:
        warn(
            f"γ = {solution.escape_rate:.4g} ± {solution.escape_rate_error:.1e} did not converge: {solution.message}"
        )
    return solution
