"""Finds where a map is not linear, so that quadrature can be spent only there."""

import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.compiling import kernel
from .._numerics.devices import on_cpu
from .map import Map
from .noise import Noise, noise_at
from .programs import primitives, remembered
from .system import region_of, scaled_region, unit_box

_PROBES = 1024
# Departures from linearity below this, in units of the domain, are rounding.
_ROUNDING = 1e-8
_NUDGE = 1e-3
# A departure from the structure below this, in units of the domain, cannot move γ measurably.
_HARMLESS = 1e-6
_LAPACK_CALL = re.compile(
    r"lu|cholesky\w*|qr|geq\w+|ormqr|householder\w+|eigh?|svd|schur|hessenberg|tri\w+_solve|tridiagonal"
)
_FOREIGN_CALL = re.compile(rf"{_LAPACK_CALL.pattern}|ffi_call|\w*callback")


class Structure(eqx.Module):
    """`rank` counts the directions along which f is not affine or Δ is not constant.

    If `kinked`, f is affine on each side of one plane and continuous across it, Δ is constant, and the two
    `anchors` lie far on either side. `directions` has the nonlinear directions as its first `rank` rows.
    """

    anchors: Float[Array, "2 d"]
    directions: Float[Array, "d d"]
    rank: int = eqx.field(static=True)
    kinked: bool = eqx.field(static=True)


@kernel
def _probe(system: Map, noise: Noise, u: Float[Array, "n d"]) -> tuple[Array, ...]:
    middle, half = unit_box(system)

    def scaled(u: Array) -> tuple[Array, Array]:
        x = middle + half * u
        return (system(x) - middle) / half, noise(region_of(system).wrap(x)).ravel() / jnp.trace(
            noise(middle)
        )

    return *jax.vmap(scaled)(u), *jax.vmap(jax.jacfwd(scaled))(u)


def _nudged(system: Map) -> Map:
    """The map at slightly other parameters, where a term whose coefficient is zero shows itself."""
    rng = np.random.default_rng(0)

    def nudge(leaf: Array) -> np.ndarray:
        value = np.asarray(leaf)
        if value.dtype.kind != "f":
            return value
        return value + _NUDGE * rng.uniform(0.5, 1, value.shape) * (np.abs(value).max(initial=0) or 1)

    return eqx.tree_at(
        lambda s: s.params, system, jax.tree.map(nudge, system.params), is_leaf=lambda x: x is None
    )


def _has_one_kink(
    u: np.ndarray, images: np.ndarray, jacobians: np.ndarray, ends: list[int], rounding: float
) -> bool:
    low, high = (images[end] + (u - u[end]) @ jacobians[end].T for end in ends)
    left, strengths, _ = np.linalg.svd(jacobians[ends[1]] - jacobians[ends[0]])
    side = (high - low) @ left[:, 0]
    expected = np.where((side * side[ends[1]] > 0)[:, None], high, low)
    misfit = max(np.abs(images - expected).max(), np.abs(high - low - np.outer(side, left[:, 0])).max())
    return bool(misfit < rounding * max(1, np.abs(images).max()) < strengths[0])


def find_structure(system: Map, noise: Noise) -> Structure:
    """Probe the map all over its domain."""
    dim = system.dim
    middle, half = map(np.asarray, unit_box(system))
    rounding = _ROUNDING * (1 + 1e-5 * np.abs(middle / half).max())
    u = np.random.default_rng(0).uniform(-1, 1, (_PROBES, dim))
    u[::2] *= 0.5
    # A map that is affine on one turn of a circle may still jump at the seam.
    region, u = scaled_region(system), u * (1 + np.array(system.periodic))
    general = Structure(np.stack([middle, middle]), np.diag(1 / half), dim, False)
    # Derivatives through an ODE solver are dear to compile, and in a plane there is little to gain.
    if system._expense.solver and dim <= 2:
        return general
    samples = [[np.asarray(part) for part in _probe(s, noise, u)] for s in (system, _nudged(system))]
    if not all(np.isfinite(array).all() for array in samples[0]):
        return general
    samples = [sample for sample in samples if all(np.isfinite(array).all() for array in sample)]
    changes = np.concatenate([np.concatenate([m - m[0], slopes], 1) for _, _, m, slopes in samples])
    _, strengths, directions = np.linalg.svd(changes.reshape(-1, dim) / np.sqrt(_PROBES), full_matrices=False)
    rank = int((strengths > rounding * max(1, strengths[0])).sum())

    # Derivatives miss jumps, so check the values: along the other directions f must be affine.
    images, noises, jacobians, _ = samples[0]
    shift = (u @ directions[rank:].T) @ directions[rank:]
    moved_images, moved_noises, _, _ = map(np.asarray, _probe(system, noise, u - shift))
    misfits = (
        np.abs(region.shortest(images - moved_images - shift @ jacobians[0].T)),
        np.abs(noises - moved_noises),
    )
    if not all(misfit.max() < 100 * rounding * max(1, np.abs(images).max()) for misfit in misfits):
        return general
    ends = [int(np.argmin(u @ directions[0])), int(np.argmax(u @ directions[0]))]
    kinked = not (noise.function or region.wraps) and all(
        _has_one_kink(u, f, m, ends, rounding) for f, _, m, _ in samples
    )
    return Structure(middle + half * u[ends], directions / half, rank, kinked)


def affine_halves(system: Map, structure: Structure) -> tuple[Array, Array, Array, Array]:
    """f and M at the two anchors, and the kink as the plane normal · (x − anchors[0]) + offset = 0."""
    anchors, half = jnp.asarray(structure.anchors), unit_box(system)[1]
    values, jacobians = jax.vmap(system)(anchors), jax.vmap(system.jacobian)(anchors)
    # The two affine maps differ by a fixed vector times the distance from the kink.
    difference = jacobians[1] - jacobians[0]
    jump = difference @ (anchors[1] - anchors[0]) / half**2
    gap = values[1] + jacobians[1] @ (anchors[0] - anchors[1]) - values[0]
    return values, jacobians, jump @ difference, jump @ gap


def still_holds(structure: Structure, system: Map, noise: Noise) -> Array:
    """Whether a structure found at other parameters describes this map too. Pure."""
    middle, half = unit_box(system)
    x = middle + half * np.random.default_rng(1).uniform(-1, 1, (_PROBES // 4, system.dim)) * (
        1 + np.array(system.periodic)
    )
    region = region_of(system)
    images = jax.vmap(system)(x)
    if structure.kinked:
        values, jacobians, normal, offset = affine_halves(system, structure)
        sides = values[:, None] + (x - structure.anchors[:, None]) @ jacobians.mT
        misfit = images - jnp.where(
            ((x - structure.anchors[0]) @ normal + offset > 0)[:, None], sides[1], sides[0]
        )
        return (jnp.abs(misfit / half).max() < _HARMLESS) & (noise.function is None)
    if structure.rank == system.dim:
        return jnp.asarray(True)
    bent = structure.directions[: structure.rank] * half
    u = (x - middle) / half
    shift = (u - u @ bent.T @ jnp.linalg.solve(bent @ bent.T, bent)) * half if structure.rank else x - middle
    misfit = region.shortest(images - jax.vmap(system)(x - shift) - shift @ system.jacobian(x[0]).T)
    noises = noise_at(noise, region.wrap(x))
    steady = (
        jnp.abs(noises - noise_at(noise, region.wrap(x - shift))).max() <= _HARMLESS * jnp.abs(noises).max()
    )
    return (jnp.abs(misfit / half).max() < _HARMLESS) & steady


@remembered
def thread_safe(system: Any, noise: Noise | None = None) -> bool:
    """Whether two kernels may evaluate the user's functions at once. With LAPACK they could hang; see `linalg`."""
    used = primitives(lambda x: (system(x), noise and noise(x)), np.zeros(system.dim))
    return not any(map(_FOREIGN_CALL.fullmatch, used))


def over_points(function: Callable[[Array], Any], points: Float[Array, "n d"], alone: bool) -> Any:
    """`vmap` of a user's function. Unless the kernel runs `alone`, its program may evaluate that elsewhere meanwhile.

    A CPU then takes one point after another if it calls LAPACK, since two batches could hang; see `linalg`.
    """
    if not alone and on_cpu() and any(map(_LAPACK_CALL.fullmatch, primitives(function, points[0]))):
        return jax.lax.map(function, points)
    return jax.vmap(function)(points)
