"""All that the rest of the package knows of a discretised L."""

import abc
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import is_traced
from .hopping import LEAST

# A kernel with negative parts has no relative precision below this.
_LEAST_SIGNED = 1e-40


def check_vector(name: str, vector: Any, size: int) -> Any:
    """A user's masses or values, as floats."""
    if (vector := (jnp if is_traced(vector) else np).asarray(vector)).shape != (
        size,
    ) or vector.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must hold a real number for each point, in shape ({size},), not {vector.dtype} in shape "
            f"{vector.shape}. For several vectors use jax.vmap, and for a complex one take its two parts."
        )
    return vector.astype(float)


class TransferOperator(eqx.Module):
    """L as a Markov chain on the masses at n points. `transfer_operator` makes one, and it is a pytree.

    A density ρ has the masses `volumes * ρ(points)`, and a function u has the values `u(points)`. These laws hold:

    - `values @ L.step(masses) == L.step_back(values) @ masses`.
    - `L.step_back(ones) + L.leaks.sum(1) == 1`: what does not stay, leaves.
    - Masses that are not negative stay so, unless the noise is singular; for a flow, or above three dimensions, up to
      the error of the grid.

    Attributes:
        points: Of shape (n, d).
        volumes: The weights of a quadrature on the points, of shape (n,).
        leaks: The chance to leave from each point by each exit in one step, of shape (n, exits). The exits are the
            lower and the upper face of axis 0, those of axis 1, and so on, and then the holes. The faces of a circle
            are never taken. A step that passes several exits counts for one of them, and where the map is undefined
            it counts for the first.
    """

    if TYPE_CHECKING:
        # A field or a property may give each.
        def __getattr__(self, name: Literal["points", "volumes", "leaks"]) -> Any: ...  # type: ignore[misc]

    else:
        points: eqx.AbstractVar[Float[Array, "n d"]]
        volumes: eqx.AbstractVar[Float[Array, " n"]]
        leaks: eqx.AbstractVar[Float[Array, "n exits"]]

    @abc.abstractmethod
    def step(self, masses: Float[Array, " n"]) -> Float[Array, " n"]:
        """L: the masses one step later. What has escaped is gone. It works under `jit`, `grad` and `vmap`."""

    @abc.abstractmethod
    def step_back(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        """The adjoint of L: the mean of the values one step after each point, counting an escape as zero."""

    @property
    def time_step(self) -> float:
        """The time that a step advances: 1 for a map."""
        return 1.0

    @property
    def _leaves(self) -> Float[Array, " n"]:
        return self.leaks.sum(-1)

    @property
    def _stays(self) -> Float[Array, " n"]:
        """Not `1 - _leaves`, which would lose a small chance."""
        return self.step_back(jnp.ones_like(self.volumes))

    @property
    def _signed(self) -> bool:
        """Whether the kernel has negative parts, which limit the precision of the tails."""
        return False

    @property
    def _least_mass(self) -> Any:
        """A mass below this has no relative precision."""
        return _LEAST_SIGNED if self._signed else LEAST


class Matrix(TransferOperator):
    """Each of its rows says where the mass of one point goes. Vectors may have further axes in front."""

    points: Float[Array, "n d"]
    volumes: Float[Array, " n"]
    leaks: Float[Array, "n exits"]
    rows: Float[Array, "n n"]

    def step(self, masses: Array) -> Array:
        return masses @ self.rows

    def step_back(self, values: Array) -> Array:
        return values @ self.rows.T
