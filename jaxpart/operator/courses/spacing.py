"""Where the cells of a tensor grid end along each axis. It is pure, so the grid can follow traced parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.compiling import kernel
from ..._numerics.grids import module_of
from ...systems.problem import Problem
from ...systems.switches import switches
from ..flows.generator import coefficients
from ..flows.grid import breaks_of
from ..nodes.survey import local_values
from .direct import whitening

# By dimension: the points on each line that is looked along, the lines, and the most kinks that an axis follows.
_PROBES = {1: (2048, 1, 8), 2: (256, 16, 2), 3: (64, 32, 1)}
# Noise that vanishes somewhere counts as this share of its usual σ, and an image matters within so many σ of the box.
_FAINTEST, _REACH = 0.2, 8.0
# An observation shapes the density wherever its log chance is within this of its best.
_PLAUSIBLE = 20.0
_BISECTIONS = 44


def _lines(dim: int, axis: int) -> Float[np.ndarray, "lines points d"]:
    length, count, _ = _PROBES[dim]
    points = np.repeat(np.random.default_rng(axis).uniform(size=(count, 1, dim)), length + 1, 1)
    points[..., axis] = np.linspace(1e-9, 1 - 1e-9, length + 1)
    return points


def _usable(variances: Array) -> Array:
    """Where there is no noise, a coordinate is taken to vary as the others do."""
    usual = jnp.nan_to_num(variances).mean((0, 1))
    return jnp.where(usual > 0, jnp.fmax(variances, _FAINTEST**2 * usual), usual.max())


def _of_map(problem: Problem, points: Array, axis: int) -> Array:
    images, noises = local_values(problem, points.reshape(-1, problem.dim))
    images, region = images.reshape(points.shape), problem.region
    # Correlated noise is narrower across its long axis than along any coordinate.
    plain = noises.diagonal(axis1=1, axis2=2)
    narrow = plain if problem.noise.diagonal else jnp.nan_to_num(1 / (whitening(noises) ** 2).sum(1))
    variances = _usable(jnp.broadcast_to(narrow, (points[..., 0].size, problem.dim)).reshape(points.shape))
    near = region.in_box(region.mirrored(images), -_REACH * variances**0.5)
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


def demands(
    problem: Problem, time: Any = 1.0, log_chances: Callable[[Array], Array] | None = None
) -> Float[Array, "d points"]:
    """Along each axis, the running count of the widths of the narrowest feature: of a step, or of an observation."""
    rows = []
    for axis in range(problem.dim):
        points = _lines(problem.dim, axis)
        squares = (
            _of_flow(problem, points, axis, time) if problem.continuous else _of_map(problem, points, axis)
        )
        if log_chances:
            squares += _of_observations(
                log_chances(points.reshape(-1, problem.dim)).reshape(-1, *points.shape[:2])
            )
        needs = jnp.pad(jnp.nan_to_num(squares, posinf=0).max(0) ** 0.5 + 1, 1, "edge")
        needs = jnp.maximum(needs[1:-1], jnp.maximum(needs[2:], needs[:-2]))
        rows.append(jnp.append(0, jnp.cumsum(needs)) / len(needs))
    return jax.lax.stop_gradient(jnp.stack(rows))


map_demands = kernel(demands)


def even_in(running: Float[Array, " points"], count: int) -> Float[Array, " count+1"]:
    """Edges between which a row of `demands` rises alike."""
    return module_of(running).interp(
        np.linspace(0, 1, count + 1) * running[-1], running, np.linspace(0, 1, len(running))
    )


@kernel
def fixed_edges(problem: Problem) -> list[Array]:
    """Along each axis of a map: the ends of its holes, and where it bends or jumps on one line. They move with it.

    Those that are not needed lie on a face.
    """

    def along(axis: int) -> Array:
        line = _lines(problem.dim, axis)[0]

        def level(problem: Problem, which: Array, place: Array) -> Array:
            return switches(problem, jnp.asarray(line[0]).at[axis].set(place))[which]

        signs = jax.vmap(partial(switches, held := jax.lax.stop_gradient(problem)))(line) > 0
        if not signs.shape[1]:
            return jnp.zeros(0)
        changes = signs[1:] != signs[:-1]

        def root(index: Array) -> Array:
            which, step = jnp.argmax(changes[index]), line[1, axis] - line[0, axis]

            def halve(k: Array, low: Array) -> Array:
                middle = low + step / 2.0 ** (k + 1)
                return jnp.where((level(held, which, middle) > 0) == signs[index, which], middle, low)

            place = jax.lax.fori_loop(0, _BISECTIONS, halve, line[0, axis] + index * step)
            slope, value = jax.grad(partial(level, held, which))(place), level(problem, which, place)
            return jnp.where(
                index >= 0,
                place - (value - jax.lax.stop_gradient(value)) / jnp.where(abs(slope) > 0, slope, jnp.inf),
                0.0,
            )

        return jax.vmap(root)(
            jnp.flatnonzero(
                changes.any(1), size=min(_PROBES[problem.dim][2], 4 * signs.shape[1]), fill_value=-1
            )
        )

    return [
        jnp.concatenate([breaks[2:], along(axis)]) for axis, breaks in enumerate(breaks_of(problem.region).T)
    ]


def lines_for(problem: Problem, even: list[Any]) -> list[Any]:
    return [jnp.sort(jnp.concatenate(both)) for both in zip(even, fixed_edges(problem), strict=True)]
