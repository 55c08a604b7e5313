"""The four forms of noise, as one covariance function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import is_traced
from .._numerics.compiling import kernel
from .._numerics.linalg import UNROLLED
from .functions import real_program
from .map import Map
from .system import System, region_of

# Asymmetry or negative variance, relative to the diagonal, that rounding can explain.
_ROUNDING = 1e-10
# Points of the domain at which a noise function is checked.
_PROBES = 512


@dataclasses.dataclass(frozen=True)
class _Scaled:
    function: Callable[..., Any]

    def __call__(self, x: Array, factor: Array, *constants: Any) -> Array:
        return factor * jnp.asarray(self.function(x, *constants))


class Noise(eqx.Module):
    """The covariance Δ(x): a constant `matrix`, or a user's `function`."""

    matrix: Float[Array, "d d"] | None
    function: Callable[..., Any] | None = eqx.field(static=True)
    constants: tuple[Any, ...] = ()
    """Further arguments of the function."""
    diagonal: bool = eqx.field(static=True, default=False)
    """Whether Δ is known to be diagonal, and so is its derivative."""
    owner: Callable[..., Any] | None = eqx.field(static=True, default=None)
    """The `f` of the map whose params are the last of the constants, if this noise depends on them."""

    def following(self, system: System) -> "Noise":
        """At the parameters of `system`."""
        if self.owner is None or self.owner != getattr(system, "f", None):
            return self
        return dataclasses.replace(self, constants=(*self.constants[:-1], system.params))

    def times(self, factor: Any) -> "Noise":
        if self.function is None:
            return dataclasses.replace(self, matrix=factor * self.matrix)
        return dataclasses.replace(self, function=_Scaled(self.function), constants=(factor, *self.constants))

    def _as_given(self, x: Array) -> Array:
        return jnp.asarray(self.matrix if self.function is None else self.function(x, *self.constants), float)

    def __call__(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        return _as_matrix(self._as_given(x), len(x))

    def variances(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """The diagonal of Δ(x), for which no matrix is built."""
        return jnp.diag(value) if (value := self._as_given(x)).ndim == 2 else jnp.broadcast_to(value, x.shape)

    def root(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        """A lower factor R with R Rᵀ = Δ(x). Unlike LAPACK's, it exists for singular Δ."""
        rest, columns = self(x), []
        variances = jnp.diag(rest)

        def eliminate(rest: Array, j: Any) -> tuple[Array, Array]:
            live = rest[j, j] > _ROUNDING * variances[j]
            column = jnp.where(live, rest[:, j] / jnp.sqrt(jnp.where(live, rest[j, j], 1.0)), 0.0)
            return rest - jnp.outer(column, column), column

        if len(x) > UNROLLED:
            return jax.lax.scan(eliminate, rest, jnp.arange(len(x)))[1].T
        for j in range(len(x)):
            rest, column = eliminate(rest, j)
            columns.append(column)
        return jnp.stack(columns, 1)

    def induced_drift(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """What Stratonovich's reading adds to Itô's: half the change of each column of the root along itself."""
        if self.diagonal:
            return jnp.diag(jax.jacfwd(self.variances)(x)) / 4
        return jnp.einsum("ijk,kj->i", jax.jacfwd(self.root)(x), self.root(x)) / 2


def _as_matrix(value: Any, dim: int) -> Any:
    return value if value.ndim == 2 else value * np.eye(dim)


def _check_shape(shape: tuple[int, ...], dim: int) -> None:
    if shape not in [(), (dim,), (dim, dim)]:
        raise ValueError(
            f"noise must be a variance, {dim} variances or a {dim}×{dim} covariance (or a function of x "
            f"that returns one), but it has shape {shape}."
        )


def check_covariances(matrices: np.ndarray, where: str, zero_allowed: bool = False) -> None:
    if not np.isfinite(matrices).all():
        raise ValueError(f"noise is NaN or infinite{where}; give finite variances.")
    variances = np.einsum("nii->ni", matrices)
    if (variances < 0).any():
        raise ValueError(f"noise has a negative variance{where}; give Δ = σ², such as 0.01 for σ = 0.1.")
    if not (zero_allowed or matrices.any(axis=(1, 2)).all()):
        raise ValueError(f"noise is zero{where}; give a positive variance in at least one coordinate.")
    scales = np.sqrt(variances[:, :, None] * variances[:, None, :])
    if (np.abs(matrices - matrices.mT) > _ROUNDING * scales).any():
        raise ValueError(f"noise is not symmetric{where}; give the covariance, not a factor of it.")
    correlations = matrices / np.where(scales > 0, scales, 1.0)
    if matrices[scales == 0].any() or np.linalg.eigvalsh(correlations).min() < -_ROUNDING:
        raise ValueError(f"noise is indefinite{where}; a covariance needs |Δij| ≤ √(Δii Δjj).")


@kernel
def noise_at(noise: Noise, x: Float[Array, "n d"]) -> Float[Array, "n d d"]:
    return jax.vmap(noise)(x)


def noisy_step(system: Map, noise: Noise, x: Float[Array, "n d"], kicks: Float[Array, "n d"]) -> Array:
    """f(x) + ξ, wrapped, where `kicks` are standard normal."""
    wrap = region_of(system).wrap
    return wrap(jax.vmap(lambda x, kick: system(x) + (noise.root(wrap(x)) * kick).sum(1))(x, kicks))


def as_noise(noise: Any, system: Any, zero_allowed: bool = False) -> Noise:
    """Check a user's `noise` for a map or a flow. Under `jit` or `grad` only its shape can be checked."""
    dim = system.dim
    if isinstance(noise, Noise):
        return noise.following(system)
    if callable(noise):
        _check_shape(shape := real_program("noise", noise, dim).out_avals[0].shape, dim)
        result = Noise(None, noise, diagonal=len(shape) < 2 or dim == 1)
        if not is_traced(system.domain):
            probes = np.random.default_rng(0).uniform(system.domain[0], system.domain[1], size=(_PROBES, dim))
            values = noise_at(result, probes)
            if not is_traced(values):
                check_covariances(np.asarray(values), " somewhere in the domain")
        return result
    traced = is_traced(noise)
    try:
        value = jnp.asarray(noise) if traced else np.asarray(noise)
        if value.dtype.kind not in "iuf":
            raise TypeError(value.dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(f"noise must be real numbers or a function of x, not {noise!r}.") from error
    _check_shape(value.shape, dim)
    with np.errstate(invalid="ignore"):
        matrix = _as_matrix(value.astype(float), dim)
    if not traced:
        check_covariances(matrix[None], "", zero_allowed)
    diagonal = value.ndim < 2 or dim == 1 or (not traced and not (matrix - np.diag(np.diag(matrix))).any())
    return Noise(matrix, None, diagonal=diagonal)


def noise_list(noise: Any, dim: int) -> list[Any] | None:
    """The items of a list of noises. None for one noise: a number, a function, or a symmetric d×d matrix."""
    if callable(noise) or isinstance(noise, str) or not np.iterable(noise):
        return None
    if not (rows := list(noise)):
        raise ValueError("noise is an empty list; give at least one value.")
    square = len(rows) == dim and all(np.shape(row) == (dim,) for row in rows)
    return None if square and np.array_equal(rows, np.transpose(rows)) else rows
