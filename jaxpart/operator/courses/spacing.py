"""Where the cells for a likelihood end along each axis. It is pure, so that they can follow traced parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...systems.problem import Problem
from ..flows.generator import coefficients
from ..grid.kicks import kicks_from

# By dimension: the points on each line that is looked along, and the lines.
_PROBES = {1: (2048, 1), 2: (256, 16), 3: (64, 32)}
# Noise that vanishes somewhere counts as this share of its usual σ, and an image matters within so many σ of the box.
_FAINTEST, _REACH = 0.2, 8.0
# An observation shapes the density wherever its log chance is within this of its best.
_PLAUSIBLE = 20.0
# A σ below this is none.
_NO_NOISE = 1e-7


def _lines(dim: int, axis: int) -> Float[np.ndarray, "lines points d"]:
    length, count = _PROBES[dim]
    points = np.repeat(np.random.default_rng(axis).uniform(size=(count, 1, dim)), length + 1, 1)
    points[..., axis] = np.linspace(1e-9, 1 - 1e-9, length + 1)
    return points


def _usable(variances: Array) -> Array:
    """Where there is no noise, a coordinate is taken to vary as the others do."""
    usual = jnp.nan_to_num(variances).mean((0, 1))
    return jnp.where(usual > 0, jnp.fmax(variances, _FAINTEST**2 * usual), usual.max())


def _of_map(problem: Problem, points: Array, axis: int) -> Array:
    # The part of the noise that is not correlated is what the cells must resolve.
    kicks = kicks_from(problem, points, shifts=1)
    images = kicks.means[0]
    region = problem.region
    variances = _usable(jnp.where(kicks.sigmas > _NO_NOISE, kicks.sigmas**2, 0.0))
    near = kicks.defined & region.in_box(region.mirrored(images), -_REACH * variances**0.5)
    slopes = region.shortest(jnp.diff(images, axis=1)) * (points.shape[1] - 1)
    stretched = jnp.where(near[:, 1:] & near[:, :-1], (slopes**2 / variances[:, 1:]).sum(2), 0.0)
    return 1 / variances[:, 1:, axis] + stretched


def _of_flow(problem: Problem, points: Array, axis: int, time: Any) -> Array:
    drifts, spreads = coefficients(problem, points.reshape(-1, problem.dim))
    variances = _usable(2 * spreads.diagonal(axis1=1, axis2=2).reshape(points.shape))[:, 1:, axis]
    rates = jnp.abs(jnp.diff(drifts.reshape(points.shape)[..., axis], axis=1)) * (points.shape[1] - 1)
    return (1 / time + 2 * rates) / variances


def _of_observations(logs: Float[Array, "rows lines points"]) -> Array:
    logs = jnp.nan_to_num(logs, nan=-1e300, neginf=-1e300)
    plausible = logs[..., 1:-1] > logs.max((1, 2), keepdims=True) - _PLAUSIBLE
    bends = jnp.where(plausible, jnp.minimum(jnp.abs(jnp.diff(logs, 2)), _PLAUSIBLE), 0.0).max(0)
    return jnp.pad(bends, ((0, 0), (0, 1)), "edge") * (logs.shape[2] - 1) ** 2


def demands(problem: Problem, time: Any, log_chances: Callable[[Array], Array]) -> Float[Array, "d points"]:
    """Along each axis, the running count of the widths of the narrowest feature: of a step, or of an observation."""
    rows = []
    for axis in range(problem.dim):
        points = _lines(problem.dim, axis)
        squares = (
            _of_flow(problem, points, axis, time) if problem.continuous else _of_map(problem, points, axis)
        )
        logs = log_chances(points.reshape(-1, problem.dim))
        squares += _of_observations(logs.reshape(-1, *points.shape[:2]))
        needs = jnp.pad(jnp.nan_to_num(squares, posinf=0).max(0) ** 0.5 + 1, 1, "edge")
        needs = jnp.maximum(needs[1:-1], jnp.maximum(needs[2:], needs[:-2]))
        rows.append(jnp.append(0, jnp.cumsum(needs)) / len(needs))
    return jax.lax.stop_gradient(jnp.stack(rows))


def even_in(running: Float[Array, " points"], count: int) -> Float[Array, " count+1"]:
    """Edges between which a row of `demands` rises alike."""
    return jnp.interp(np.linspace(0, 1, count + 1) * running[-1], running, np.linspace(0, 1, len(running)))
