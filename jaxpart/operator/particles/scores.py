"""How the chance of one step changes with the problem. No Jacobian enters, so chaos does not magnify it.

Each function returns, for every walker, a number whose *derivative* in the problem is the score of that step: the
derivative of the logarithm of its chance. The step itself is held fixed.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import linalg as la
from ...systems.noise import Noise
from ...systems.problem import Problem
from ...systems.switches import jump_switches
from ...systems.system import region_of
from ...systems.walkers import images_of, inset_at, variances_at

_held = jax.lax.stop_gradient
# The depth of the shell beside a surface that moves, in σ.
_SHELL = 0.25


def _whitening(noise: Noise, x: Array) -> tuple[Array, Array]:
    """The inverse of the noise's root, in which 1 stands for each pivot that is zero; and which are not."""
    if noise.diagonal:
        variances = variances_at(noise, x)
        return jnp.where(variances > 0, variances, 1.0) ** -0.5, variances > 0
    roots = jax.vmap(noise.root, 1, 2)(x if noise.function else x[:, :1])
    live = la.diagonal(roots) > 0
    return la.invert_lower(roots + ~live * np.eye(len(x))[..., None]), live


def _pulled(noise: Noise, inverse: Array, z: Array) -> Array:
    if noise.diagonal:
        return inverse * z
    return la.matvec(la.transpose(inverse), z) if noise.function else inverse[..., 0].T @ z


def _form(noise: Noise, x: Array, left: Array, right: Array) -> Array:
    """left · Δ(x) right, for each walker."""
    if noise.diagonal:
        return (left * right * variances_at(noise, x)).sum(0)
    if noise.function is None:
        return (left * ((noise.matrix + noise.matrix.T) / 2 @ right)).sum(0)  # type: ignore[union-attr]
    return (left * la.matvec(jax.vmap(noise, 1, 2)(x), right)).sum(0)


def of_kicks(noise: Noise, x: Array, images: Array, kicks: Array) -> Float[Array, " n"]:
    inverse, live = _whitening(_held(noise), x)
    pull = _pulled(noise, inverse, live * kicks)
    if noise.diagonal:
        trace = (live * inverse**2 * variances_at(noise, x)).sum(0)
    else:
        matrices = jax.vmap(noise, 1, 2)(x if noise.function else x[:, :1])
        trace = (la.matmul(la.transpose(inverse), live[:, None] * inverse) * matrices).sum((0, 1))
    return (pull * images).sum(0) + (_form(noise, x, pull, pull) - trace) / 2


def beyond_noise(problem: Problem, x: Array, z: Float[Array, "2 d n"]) -> Float[Array, "2"]:
    """No kick can make up for a change along a direction that has no noise, so that has no score.

    The first number has a derivative only in what makes such a change. The second shows what rounding could leave.
    """
    inverse, live = _whitening(_held(problem.noise), x)
    silent, images, widths = (
        _pulled(problem.noise, inverse, ~live * z[0]),
        images_of(problem.system, x),
        _held(problem.widths),
    )
    return jnp.stack(
        [
            (pull * images).sum() + _form(problem.noise, x, pull, z[1] / widths[:, None]).sum()
            for pull in (silent, jnp.abs(silent) * z[1])
        ]
    )


def _shell(levels: Array, depth: Any) -> Array:
    """Where the surface `levels` = 0 moves, it sweeps up the walkers on one side and makes room for more on the other.

    Those within the `depth` stand for them, with weights that extrapolate to the surface to third order.
    """
    t = jnp.abs(_held(levels)) / depth
    return jnp.where(t < 1, jnp.sign(_held(levels)) * (9 - t * (36 - 30 * t)) / depth * levels, 0.0).sum(0)


def _scales(problem: Problem, x: Array) -> Float[Array, "d 1"]:
    """A typical σ along each axis; where there is no noise, that of the others."""
    widths = problem.widths[:, None]
    shares = jnp.sqrt(jnp.maximum(variances_at(problem.noise, x), 0)).mean(1, keepdims=True) / widths
    return _held(widths * jnp.where(shares > 0, shares, shares.max()))


def of_jumps(problem: Problem, x: Array, kicks: Array) -> Array | float:
    """From jumps of the map or the noise that move past the start of the step."""
    if not jax.eval_shape(jump_switches, problem, x[:, 0]).size:
        return 0.0
    each = jax.vmap(jump_switches, (None, 1), 1)
    levels, nearby = each(problem, x), each(_held(problem), x + _SHELL * _scales(problem, x) * kicks)
    depth = jnp.sqrt(jnp.nanmean((nearby - _held(levels)) ** 2, 1, keepdims=True))
    return _shell(levels, jnp.where(depth > 0, depth, np.finfo(np.float32).tiny))


def of_edges(problem: Problem, x: Array, ends: Array) -> Float[Array, " n"]:
    """From faces and holes that move past the end of the step, for the walkers that survive it."""
    region, scales = region_of(problem.system), _scales(problem, x)
    inset = jnp.broadcast_to(inset_at(*problem, ends), ends.T.shape)
    gaps = (jnp.stack([ends - region.lower[:, None], region.upper[:, None] - ends]) - inset.T) / scales
    total = _shell(gaps[region.open_faces], _SHELL)
    if region.has_holes:
        middles, halves = region.holes.mean(1), (region.holes[:, 1] - region.holes[:, 0]) / 2
        beyond = jnp.abs(_held(region).shortest(ends.T[:, None] - middles)) - halves - inset[:, None]
        total += _shell((beyond / scales[:, 0]).max(2).T, _SHELL)
    return total
