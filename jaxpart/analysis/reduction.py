"""A stochastic flow as a noisy map of a section, and averages over time from that map's density."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._checks import is_traced, warn
from .._numerics.batches import in_batches
from .._numerics.compiling import kernel
from .._numerics.derivatives import concrete
from ..operator import probe
from ..orbits.flows import check_crossings, crossing_map
from ..sampling.flow_simulation import BURN_IN, Run, run_flow
from ..sampling.result import standard_error
from ..solution.answer import averaging
from ..solution.solution import Solution
from ..systems.flow import Flow, Section, check_flow
from ..systems.functions import check_observable
from ..systems.map import Map, check_map
from ..systems.noise import Noise, as_noise
from ..systems.passage import MOST_STEPS, Passage
from ..systems.problem import Problem
from ..systems.region import check_corners
from ..systems.system import altered, region_of

# Of the integration.
_TOLERANCE = 1e-9
# The short run of the flow, and the walkers, uncounted steps and counted steps of the map's.
_FLOW_STEPS, _WALKERS, _SETTLING, _MAP_STEPS = 5 * 10**7, 1024, 6, 32
# The box reaches this many σ beyond the crossings' images, and at most this share of their range. So what it loses
# is too little to show in an average, and enough for the narrowest kicks of the nodes to resolve.
_SIGMAS, _MARGIN = 4.5, 0.25
# Beside a saddle the linear theory spreads the noise without bound. Its trace is held to this many times the typical
# one, or to the square of this share of the box if that is more.
_WIDEST, _BEND = 100.0, 1 / 32
# Where the map has failed anyway and its trace somewhere passes this many times the typical one, the noise is brought
# within these multiples of that, so that the nodes can still give a rough density.
_UNEVEN, _EVENED = 9.0, (1 / 5, 2.5)
# The reduction fails if a moment is off by this share, and by this many standard errors besides.
_ALLOWED, _STANDARD_ERRORS = 0.02, 2.0


def _step(problem: Problem, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The images of points of the section, and their covariances."""
    images, noises = probe(problem, (u - problem.system.domain[0]) / problem.widths)
    return problem.point(images), noises * np.outer(problem.widths, problem.widths)


@kernel
def _times(system: Map, u: Array) -> Array:
    return jax.vmap(_passage(system).arrival, (0, None))(u, system.params)[:, -1]


def _extent(problem: Problem, crossings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a box for the return map, and the trace of its noise at some of the crossings."""
    images, noises = _step(problem, crossings[:: len(crossings) // (4 * _WALKERS) + 1])
    if not np.isfinite(images).any():
        raise ValueError(
            f"Without noise no trajectory returns to the section within {MOST_STEPS} steps of the solver: the flow "
            "settles, escapes or is very stiff. Choose another section, or use simulate."
        )
    reach, lower, upper = _SIGMAS * np.einsum("nii->ni", noises) ** 0.5, crossings.min(0), crossings.max(0)
    margin = _MARGIN * (upper - lower)
    lower = np.clip(np.nanmin(images - reach, 0), lower - margin, lower)
    upper = np.clip(np.nanmax(images + reach, 0), upper, upper + margin)
    # Rounded outwards, so that nearby parameters mostly get the same box.
    grain = 2.0 ** np.floor(np.log2((upper - lower) / 32))
    box = np.clip([np.floor(lower / grain) * grain, np.ceil(upper / grain) * grain], *problem.system.domain)
    return box, np.einsum("nii->n", noises)


def _walk(problem: Problem, crossings: np.ndarray) -> list[np.ndarray]:
    """States of the noisy map, step by step, from a start among the flow's crossings."""
    rng, region, states = np.random.default_rng(0), jax.device_get(region_of(problem.system)), []
    u = rng.choice(crossings, _WALKERS)
    for _ in range(_SETTLING + _MAP_STEPS):
        images, noises = _step(problem, u)
        variances, axes = np.linalg.eigh(noises)
        u = region.wrap(
            images + np.einsum("nij,nj->ni", axes, np.maximum(variances, 0) ** 0.5 * rng.normal(size=u.shape))
        )
        if not (inside := region.inside(u)).any():
            raise ValueError(
                "domain loses every trajectory of the return map at once. Give a box that holds the crossings."
            )
        u[~inside] = rng.choice(u[inside], (~inside).sum())
        states.append(u)
    return states[_SETTLING:]


def _mean_and_error(batches: Any) -> tuple[np.ndarray, np.ndarray]:
    return np.mean(batches, 0), standard_error(batches)


def _doubt(problem: Problem, run: Run) -> str:
    """Compares the means, the variances and the return time of the map with those of the flow."""
    crossings, embed = np.concatenate(run.samples), jax.device_get(region_of(problem.system)).embed
    mean, deviation = embed(crossings).mean(0), embed(crossings).std(0)
    time = np.nanmean(run.times)

    def moments(u: np.ndarray, ratio: float) -> np.ndarray:
        z = (embed(u) - mean) / deviation
        return np.concatenate([z.mean(0) / 2, (z**2).mean(0), [ratio]])

    # The map's walkers are independent of each other, and the flow's batches of time nearly so.
    groups = np.split(np.stack(_walk(problem, crossings), 1).reshape(-1, problem.dim), 32)
    times = (np.nanmean(in_batches(partial(_times, problem.system), 512, u[::3])) for u in groups)
    ours = _mean_and_error([moments(u, t / time) for u, t in zip(groups, times, strict=True)])
    theirs = _mean_and_error(
        [moments(u, t / time) for u, t in zip(run.samples, run.times, strict=True) if len(u) and t > 0]
    )
    gaps, errors = np.abs(ours[0] - theirs[0]), np.hypot(ours[1], theirs[1])
    worst = np.argmax(gaps - _STANDARD_ERRORS * errors)
    if gaps[worst] <= _ALLOWED + _STANDARD_ERRORS * errors[worst]:
        return ""
    name = ("a mean, as a share of two standard deviations,", "a variance", "the return time")[
        worst // len(mean)
    ]
    return (
        f"The return map does not describe this flow well: {name} is {gaps[worst]:.0%} ± {errors[worst]:.0%} from "
        "that of a stochastic run. The map is of first order in Δ, and fails where one return stretches the noise "
        "over a bend. Use weaker noise or another section, or use simulate."
    )


def return_map(
    flow: Flow,
    section: Section | None,
    noise: Any,
    *,
    domain: Any = None,
    check: bool = True,
    progress: bool | None = None,
) -> tuple[Map, Noise]:
    """The map from one crossing of a section to the next, and the noise that gathers on the way.

    The pair goes into `optimal_partition`, `solve`, `refit` and `sweep` like any other, and their γ is per return.
    The noise follows Q′ = AQ + QAᵀ + Δ, and is projected along the flow onto the section. That is of first order
    in Δ, so the map is compared with a short run of the stochastic flow. A `ConvergenceWarning` says if a mean, a
    variance or the return time is clearly off by more than 2%.

    A trajectory that leaves the flow's domain, grazes the section or never returns has escaped. The drift may jump,
    but a flow that comes to slide along the jump is refused.

    Args:
        flow: The flow.
        section: A `Section`; None for a forced flow, whose map is that over one period.
        noise: Δ of the flow, per unit of time, in any of the forms that `solve` takes.
        domain: A box in the section's coordinates. By default, one round the crossings of the stochastic flow, and
            for a forced flow its own domain.
        check: Whether to compare with the stochastic flow. Under `jit` or `grad` nothing is compared.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.

    Returns:
        A `Map` with the flow's params, and its covariance as a function of the section's coordinates. Given
        with `system.with_params(...)`, or in a sweep, the covariance follows the new parameters.
    """
    noise = given = as_noise(noise, check_flow(flow, section, "return_map"))
    dim = flow.dim - (section is not None)
    if domain is not None and len(check_corners(domain)[0]) != dim:
        raise ValueError(f"domain must be a box in the section's {dim} coordinates, not {domain!r}.")
    passage = _passage(system := crossing_map(flow, section, _TOLERANCE, domain))
    check_crossings(flow, system)
    spread, find = passage.noise(noise, system.params), domain is None and section is not None
    check = check and not is_traced((flow, noise))
    if not (find or check):
        return system, spread
    remedy = "domain must be given under jit or vmap. Take it from a first call, as system.domain."
    flow, noise, problem = concrete((flow, noise, Problem(system, spread)), remedy)
    with jax.core.eval_context():
        [run] = run_flow(
            flow, noise, section, jax.random.key(0), _FLOW_STEPS, None, BURN_IN, None, progress, False
        )
        box, traces = _extent(problem, np.concatenate(run.samples))
    system, typical, bends = (
        altered(system, domain=box) if find else system,
        np.median(traces),
        (_BEND * (box[1] - box[0])) ** 2,
    )
    spread = passage.noise(given, system.params, (0.0, max(_WIDEST * typical, bends.sum())))
    if check and (doubt := _doubt(Problem(system, spread), run)):
        if section is not None and system.dim == 2 and traces.max() > _UNEVEN * typical:
            spread = passage.noise(
                given, system.params, (min(_EVENED[0] * typical, bends.min()), _EVENED[1] * typical)
            )
            doubt = _doubt(Problem(system, spread), run) or doubt
        warn(doubt)
    return system, spread


def _passage(system: Any) -> Passage:
    if not isinstance(check_map(system, "an average over returns").f, Passage):
        raise ValueError("system must be the map that return_map gave, at any parameters.")
    return system.f


def _per_return(solution: Solution, system: Map, observable: Callable[[Array], Array]) -> Array:
    """The means of ∫ observable dt and of the time, over the trajectories that return."""
    passage = _passage(system)
    if not isinstance(solution, Solution) or solution.dim != system.dim:
        raise ValueError("solution must be a result of solve or refit for this return map.")

    def both(u: Array) -> Array:
        values = passage.integral(u, system.params, observable)
        return jnp.append(values, values[-1] > 0)

    sums = averaging(both, system.dim, smooth=True)(solution)
    return sums[:-1] / sums[-1]


def return_time(solution: Solution, system: Map) -> Array:
    """The mean time between crossings, from the `solution` for a return map. Pure, like `refit`."""
    return _per_return(solution, system, lambda x: jnp.zeros(0))[0]


def time_average(solution: Solution, system: Map, observable: Callable[[Array], Any]) -> Any:
    """The average over time along the flow, ⟨∫ a dt⟩ / ⟨T⟩, from the `solution` for a return map. Pure.

    Each return starts from ρ and follows the drift, so the noise within one return is left out.

    Args:
        solution: A result of `solve` or `refit`.
        system: The map from `return_map`, at the same parameters.
        observable: From one state of the flow to a real number, an array or a pytree.
    """
    dim = system.dim + (_passage(system).section is not None)
    checked = check_observable(observable, dim)
    means = _per_return(solution, system, lambda x: ravel_pytree(checked(x))[0])
    return ravel_pytree(checked(jnp.zeros(dim)))[1](means[:-1] / means[-1])
