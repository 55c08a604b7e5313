"""A flow with its parameters and its domain, and a plane that it crosses."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import is_traced, notice_fallback, points, positive, require_x64
from .expense import FORMULA
from .functions import check_arguments, check_shape, real_program
from .noise import Noise
from .system import System


class Flow(System):
    """The drift of dx = v(x) dt + dW, where ⟨dW dWᵀ⟩ = Δ dt, and the domain that trajectories escape from.

    Like a `Map`, it is a pytree. Derivatives are taken in `params`, not in values that `v` closes over.

    Args:
        v: `v(x, params)`, from shape (d,) to shape (d,), written with `jax.numpy`. With a `period` it is
            `v(x, params, t)`.
        params: As in `Map`.
        domain: The corners `(lower, upper)` of the box.
        period: The period of a forcing: a number, or a function of `params`.
        periodic: Whether the axes are circles, as in `Map`.
        holes: As in `Map`. A trajectory has escaped as soon as it touches one.
        walls: As in `Map`. No probability flows through a reflecting face. With none the faces absorb, except
            where the noise vanishes and the drift points inwards. A face that is named as absorbing does so there too,
            if trajectories reach it.
        stratonovich: Whether noise that depends on x is read in Stratonovich's sense, and not in Itô's. Then
            dW = B(x) ∘ dB, for the lower triangular B with B Bᵀ = Δ.

    Examples:
        >>> ring = jp.Flow(lambda x, p: jnp.array([-x[1], x[0]]) + x * (1 - x @ x), None, ([-2, -2], [2, 2]))
        >>> ring([1.0, 0.0]).tolist()
        [0.0, 1.0]
    """

    v: Callable[..., Any] = eqx.field(static=True)
    _period: float | Callable[[Any], Any] | None = eqx.field(static=True)
    stratonovich: bool = eqx.field(static=True)
    _walls_given: bool = eqx.field(static=True)

    def __init__(
        self,
        v: Callable[..., Any],
        params: Any = None,
        domain: Any = None,
        *,
        period: Any = None,
        periodic: Any = False,
        holes: Any = None,
        walls: Any = None,
        stratonovich: bool = False,
    ):
        if not callable(v):
            raise ValueError(f"v must be a function v(x, params), not {v!r}.")
        if is_traced((domain, period)):
            raise ValueError(
                "domain and period must be concrete. Give a period that varies as a function of params."
            )
        if not isinstance(stratonovich, bool | np.bool_):
            raise ValueError(f"stratonovich must be True or False, not {stratonovich!r}.")
        self.v, self.stratonovich, self._expense = v, bool(stratonovich), FORMULA
        self._walls_given = walls is not None
        dim = self._place(params, domain, periodic, holes, walls if self._walls_given else "absorbing")
        self._period = period if period is None or callable(period) else positive("period", period)
        try:
            length = period(self.params) if callable(period) else 1.0
        except (TypeError, KeyError, IndexError, AttributeError) as error:
            check_arguments("period", period, "params")
            raise ValueError(
                f"period(params) failed ({error!r}). Give a number, or a function of params."
            ) from error
        if not is_traced(length):
            positive("period", length)
        time = {} if period is None else {"t": 0.0}
        check_shape("v", real_program("v", v, dim, params=self.params, **time), dim)

    def _arguments(self) -> dict[str, Any]:
        own = {"period": self._period, "stratonovich": self.stratonovich}
        return {"v": self.v} | super()._arguments() | own | ({} if self._walls_given else {"walls": None})

    @property
    def period(self) -> Any:
        """Of the forcing, at the present parameters; None if there is none."""
        return self._period(self.params) if callable(self._period) else self._period

    def __call__(self, x: Float[Array, " d"], t: Any = 0.0) -> Float[Array, " d"]:
        """v at one point, and for a forced flow at the time `t`."""
        x, time = jnp.asarray(x, dtype=float).reshape(self.dim), [t] * (self._period is not None)
        return jnp.asarray(self.v(x, self.params, *time), dtype=x.dtype).reshape(self.dim)

    def jacobian(self, x: Float[Array, " d"], t: Any = 0.0) -> Float[Array, "d d"]:
        """A = ∂v/∂x at one point."""
        return jax.jacfwd(self)(jnp.asarray(x, dtype=float).reshape(self.dim), t)


def ito_drift(flow: Flow, noise: Noise, x: Float[Array, " d"], t: Any = 0.0) -> Float[Array, " d"]:
    """The drift that gives the same trajectories when the noise is read in Itô's sense."""
    return flow(x, t) + noise.induced_drift(x) if flow.stratonovich and noise.function else flow(x, t)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False)
class Section:
    """The plane `normal` · x = `offset`, where the flow crosses it with `normal` · v of the sign of `direction`.

    Its d − 1 coordinates are orthonormal. If the normal is an axis, they are the other axes, in order.

    Examples:
        >>> section = jp.Section([0, 0, 1], 27, direction=-1)
        >>> section.point([1.0, 2.0]).tolist(), section.coordinates([1.0, 2.0, 27.0]).tolist()
        ([1.0, 2.0, 27.0], [1.0, 2.0])
    """

    normal: tuple[float, ...]
    offset: float
    direction: int

    def __init__(self, normal: Any, offset: Any = 0.0, direction: int = +1):
        try:
            vector, height = np.asarray(normal, dtype=float), np.asarray(offset, dtype=float)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "normal and offset must be concrete numbers, as in Section([0, 0, 1], 27)."
            ) from error
        if vector.ndim != 1 or len(vector) < 2 or not np.isfinite(vector).all() or not vector.any():
            raise ValueError(f"normal must be two or more finite numbers, not all zero, not {normal!r}.")
        if height.ndim or not np.isfinite(height):
            raise ValueError(f"offset must be one finite number, not {offset!r}.")
        if np.ndim(direction) or direction not in (1, -1):
            raise ValueError(f"direction must be +1 or -1, not {direction!r}.")
        vars(self).update(normal=tuple(vector.tolist()), offset=float(height), direction=int(direction))

    @property
    def _across(self) -> np.ndarray:
        """The unit normal that points where the flow is going."""
        return self.direction * np.array(self.normal) / np.linalg.norm(self.normal)

    @property
    def _origin(self) -> np.ndarray:
        return self.offset * np.array(self.normal) / np.dot(self.normal, self.normal)

    @property
    def _basis(self) -> Float[np.ndarray, "d d-1"]:
        others = np.delete(np.eye(len(self.normal)), np.argmax(np.abs(self.normal)), 1)
        frame, upper = np.linalg.qr(np.column_stack([self._across, others]))
        return (frame * np.sign(np.diag(upper)))[:, 1:].round(16) + 0.0

    def _height(self, x: Any) -> Any:
        """The distance past the plane."""
        return (x - self._origin) @ self._across

    def coordinates(self, x: Float[Array, "... d"]) -> Float[Array, "... d-1"]:
        """Of states; those off the plane are projected along its normal."""
        return points(x, len(self.normal)) @ self._basis

    def point(self, u: Float[Array, "... d-1"]) -> Float[Array, "... d"]:
        """The states that have these coordinates."""
        return self._origin + points(u, len(self.normal) - 1, "u") @ self._basis.T


def section_box(flow: Flow, section: Section | None) -> tuple[np.ndarray, np.ndarray]:
    """A box round all of the section that lies in the domain."""
    lower, upper = map(np.asarray, flow.domain)
    if section is None:
        return lower, upper
    middle, half = (lower + upper) / 2 @ section._basis, (upper - lower) / 2 @ np.abs(section._basis)
    return middle - half, middle + half


def check_flow(flow: Any, section: Any, caller: str | None = None) -> Flow:
    """A forced flow takes no section. A `caller` that follows orbits needs one otherwise, and a plain box."""
    require_x64()
    notice_fallback()
    if not isinstance(flow, Flow):
        raise ValueError(
            f"flow must be a Flow, such as jp.lorenz() or jp.Flow(v, params, domain), not {flow!r}."
        )
    if flow._period is not None and section is not None:
        raise ValueError("section must be None for a forced flow, which is looked at once a period.")
    if caller and (flow._walls or len(flow.holes)):
        kind = "reflecting walls" if flow._walls else "holes"
        raise ValueError(f"flow has {kind}, which {caller} cannot honour. Use solve or simulate.")
    if flow._period is None and any(flow.periodic) and (caller or section is not None):
        raise ValueError(
            f"flow has periodic axes, which the section of {caller or 'simulate'} cannot honour. Use solve, or write "
            "the angle as its cosine and sine."
        )
    if section is None and (flow._period is not None or not caller):
        return flow
    if not isinstance(section, Section) or len(section.normal) != flow.dim:
        raise ValueError(
            f"section must be a Section whose normal has {flow.dim} coordinates, not {section!r}."
        )
    if not is_traced(flow.domain):
        lower, upper = flow.domain
        if abs(section._height((lower + upper) / 2)) >= (upper - lower) / 2 @ np.abs(section._across):
            raise ValueError(
                f"section misses the domain, which runs from {lower.tolist()} to {upper.tolist()}. Change its offset."
            )
    return flow
