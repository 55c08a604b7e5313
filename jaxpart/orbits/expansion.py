"""γ and averages without noise, from the spectral determinant (Cvitanović et al., Chaos: Classical and Quantum).

The trace of Lⁿ is the sum of 1/|det(1 − M)| over the points of period n. The traces give the power series of
det(1 − zL), whose first zero is e^γ.
"""

from collections.abc import Callable, Iterable
from itertools import groupby
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._checks import count, fraction, is_traced, warn
from .._display import Tabulated
from .._numerics.compiling import kernel
from .._numerics.derivatives import concrete
from ..systems.functions import check_observable
from ..systems.map import Map, check_map
from .guesses import Trajectories
from .orbit import Orbit
from .search import find_orbits
from .track import track_orbit

_NEWTON_STEPS = 12
# The series converges fast if each of its last changes is this much below the one before, or is rounding.
_FAST, _ROUNDING = 5.0, 1e-13
# Otherwise any of this many last changes may be the size of the error.
_WINDOW = 4
# `tol` is relative to γ, or to this if γ is less.
_SMALL_RATE = 0.01
# With a larger γ no trajectory of the search would survive to its end.
_NO_SURVIVORS = 0.08


def _coefficients(traces: Float[Array, " N"]) -> Float[Array, " N+1"]:
    """Of det(1 − zL) = exp(−Σ zⁿ tr Lⁿ / n)."""

    def following(latest: Array, n: Array) -> tuple[Array, None]:
        return jnp.append(-(traces @ latest[:-1]) / n, latest[:-1]), None

    return jax.lax.scan(following, jnp.eye(len(traces) + 1)[0], np.arange(1.0, len(traces) + 1))[0][::-1]


def _truncated(coefficients: Array, zeros: Float[Array, " N"]) -> tuple[Array, Array]:
    """The series cut after each order, at that order's z, and its derivative in ln z."""
    orders = np.arange(len(coefficients))
    terms = coefficients * zeros[:, None] ** orders * (orders <= orders[1:, None])
    return terms.sum(1), terms @ orders


@kernel(static_argnames="length")
def _series(multipliers: Array, periods: Int[Array, " n"], length: int) -> tuple[Array, Array]:
    """What each orbit and its repeats add to each trace, and the coefficients."""
    repeats, rest = jnp.divmod(np.arange(1, length + 1), periods[:, None])
    powers = jnp.cumprod(jnp.repeat(multipliers[:, None], length, 1), 1)
    sizes = jnp.take_along_axis(jnp.abs((1 - powers).prod(2)), jnp.maximum(repeats - 1, 0), 1)
    shares = jnp.where(rest == 0, periods[:, None] / sizes, 0.0)
    return shares, _coefficients(shares.sum(0))


def _first_zeros(coefficients: np.ndarray) -> np.ndarray:
    """The least positive zero of each truncation, or NaN."""
    zeros = []
    for order in range(1, len(coefficients)):
        inverses = np.roots(coefficients[: order + 1])
        real = inverses.real[(np.abs(inverses.imag) <= 1e-7 * np.abs(inverses)) & (inverses.real > 0)]
        zeros.append(1 / real.max() if len(real) else np.nan)
    return np.array(zeros)


@kernel
def _zeros_near(coefficients: Array, starts: Array) -> Array:
    known = jnp.isfinite(starts)

    def step(z: Array, _: None) -> tuple[Array, None]:
        value, slope = _truncated(coefficients, z)
        return z * (1 - known * value / jnp.where(known, slope, 1.0)), None

    return jnp.where(
        known, jax.lax.scan(step, jnp.where(known, starts, 1.0), length=_NEWTON_STEPS)[0], jnp.nan
    )


@kernel
def _weights(shares: Array, periods: Array, rates: Float[Array, " N"]) -> Float[Array, "n N"]:
    """Of a point of each orbit in each truncation's averages, from how the zero moves when that orbit is tilted."""
    traces, zeros = shares.sum(0), jnp.exp(jnp.nan_to_num(rates))
    moves = jax.jacfwd(lambda traces: _truncated(_coefficients(traces), zeros)[0])(traces).T
    tilts = moves / _truncated(_coefficients(traces), zeros)[1]
    return (shares * np.arange(1, len(zeros) + 1) / periods[:, None]) @ tilts


def _error(values: Float[Array, "N ..."]) -> Array:
    """Of the last of successive truncations."""
    values = jax.lax.stop_gradient(values)
    changes = jnp.abs(jnp.diff(values, axis=0, prepend=jnp.nan))[-_WINDOW:]
    changes, floor = jnp.nan_to_num(changes, nan=np.inf, posinf=np.inf), _ROUNDING * (1 + jnp.abs(values[-1]))
    fast = ((_FAST * changes[1:] <= changes[:-1]) | (changes[1:] < floor)).all(0) & (len(changes) == _WINDOW)
    return jnp.where(fast, changes[-1], 2 * changes.max(0)) + floor


class CycleExpansion(Tabulated, eqx.Module):
    """The result of `cycle_expansion`. It is a pytree, and its methods are pure."""

    escape_rate: Float[Array, ""]
    """γ, per step."""
    escape_rate_error: Float[Array, ""]
    """Its error, from the changes between the last truncations."""
    converged: Bool[Array, ""]
    """False if a warning was issued, or under a transformation if one would have been."""
    truncations: Float[Array, " N"]
    """γ from the orbits up to each period; NaN where the determinant has no zero."""
    _points: Float[Array, "points d"]
    _periods: Int[Array, " n"]
    _owners: Int[Array, " points"]
    _shares: Float[Array, "n N"]

    def _averages(self, observable: Callable[[Array], Any]) -> Any:
        values = jax.vmap(check_observable(observable, self._points.shape[1]))(self._points)
        weights = _weights(self._shares, self._periods, self.truncations)
        return jax.tree.map(lambda value: jnp.tensordot(weights[self._owners].T, value, 1), values)

    def average(self, observable: Callable[[Array], Any]) -> Any:
        """The average along the trajectories that never escape, of a number, an array or a pytree.

        If γ > 0 this differs from the limit of `Solution.average`, which counts those about to escape too.
        """
        return jax.tree.map(lambda values: values[-1] + 0 * self.escape_rate, self._averages(observable))

    def average_error(self, observable: Callable[[Array], Any]) -> Any:
        """The error of `average`, estimated like that of γ."""
        return jax.tree.map(_error, self._averages(observable))

    def __repr__(self) -> str:
        return Tabulated.__repr__(self)

    def _rows(self) -> list[tuple[str, str]]:
        if is_traced(self) or np.ndim(self.escape_rate):
            return [("escape rate", str(self.escape_rate))]
        return [
            ("escape rate", f"{self.escape_rate:.13g} ± {self.escape_rate_error:.1e}"),
            ("orbits", f"{len(self._periods)}, up to period {len(self.truncations)}"),
            ("converged", "yes" if self.converged else "no"),
        ]


def _doubt(orbits: list[Orbit], rate: float, lasting: bool) -> str:
    """What the orbits themselves show to be wrong."""
    if any(orbit.marginal for orbit in orbits):
        return "a marginal orbit has no finite weight, and is left out"
    if any((abs(orbit.multipliers) < 1).all() for orbit in orbits):
        return "there is a stable orbit, and the series is one for chaotic sets"
    if lasting and rate > _NO_SURVIVORS:
        return "some trajectories never escape, so their attractor's orbits are missing"
    return ""


def _followed(orbits: list[Orbit], system: Map) -> tuple[Array, Array]:
    """The points and the multipliers at the parameters of `system`."""
    groups = (
        jax.tree.map(lambda *x: np.stack(x), *group)
        for _, group in groupby(orbits, lambda orbit: orbit.period)
    )
    moved = [jax.vmap(track_orbit, (0, None))(group, system) for group in groups]
    return jnp.concatenate([o.points.reshape(-1, system.dim) for o in moved]), jnp.concatenate(
        [o.multipliers for o in moved]
    )


def cycle_expansion(
    system: Map,
    max_period: int = 10,
    tol: float = 1e-3,
    *,
    orbits: Iterable[Orbit] | None = None,
    progress: bool | None = None,
) -> CycleExpansion:
    """γ and averages without noise, from the spectral determinant over the periodic orbits.

    For a smooth map whose orbits are all unstable and follow a finite grammar, the error falls faster than
    exponentially with `max_period`. Where orbits may be missing, or one is stable or marginal, or the series has
    not met `tol`, a `ConvergenceWarning` says so. `grad` and `jacfwd` work in the parameters, through `track_orbit`.

    Args:
        system: The map.
        max_period: The order at which the series is cut.
        tol: The relative error of γ above which to warn. A γ below 0.01 counts as 0.01.
        orbits: All the orbits up to `max_period` at nearby parameters, which are then tracked and not sought.
            With them the function is pure, and `jit` and `vmap` work too.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.

    Examples:
        >>> cycles = jp.cycle_expansion(jp.Map(lambda x, p: 5 * x * (1 - x), domain=(-0.1, 1.1)), 8)
        >>> f"{cycles.escape_rate:.10f}"
        '0.5527651054'
    """
    check_map(system, "cycle_expansion")
    max_period, tol, moving, lasting = count("max_period", max_period), fraction("tol", tol), True, False
    if orbits is None:
        still = concrete(system, "orbits must be given under jit or vmap. Take them from find_orbits.")
        with jax.core.eval_context():
            orbits, lasting = (
                find_orbits(still, max_period, progress=progress),
                len(Trajectories(still).attractor(1)) > 0,
            )
        moving = is_traced(system)
    complete, orbits = getattr(orbits, "complete", True), list(orbits) if np.iterable(orbits) else [orbits]  # type: ignore[list-item]
    if not all(type(o) is Orbit and o.points.shape[-1] == system.dim for o in orbits) or is_traced(orbits):
        raise ValueError(
            f"orbits must be a concrete result of find_orbits, for a map in {system.dim} dimensions."
        )
    orbits = sorted((o for o in jax.device_get(orbits) if o.period <= max_period), key=lambda o: o.period)
    if not (regular := [orbit for orbit in orbits if not orbit.marginal]):
        raise ValueError(
            "system has no orbit that is not marginal, so there is no series. Use solve with weak noise."
        )
    periods = np.array([orbit.period for orbit in regular])
    points, multipliers = (
        np.concatenate([o.points for o in regular]),
        np.stack([o.multipliers for o in regular]),
    )
    with jax.core.eval_context():
        starts = _first_zeros(np.asarray(_series(multipliers, periods, length=max_period)[1]))
    if moving:
        points, multipliers = _followed(regular, system)
    shares, coefficients = _series(multipliers, periods, length=max_period)
    rates = jnp.log(_zeros_near(coefficients, starts))
    rate, error, doubt = rates[-1], _error(rates), _doubt(orbits, np.log(starts[-1]), lasting)
    still = jax.lax.stop_gradient(rate)
    met = (error <= tol * jnp.maximum(still, _SMALL_RATE)) & (still >= -3 * error)
    if not is_traced(met) and not (met or doubt):
        doubt = f"the series converges badly, to ± {error:.1e}, as it does if orbits are pruned or pass near a fold"
    if doubt:
        warn(
            f"The cycle expansion cannot be trusted: {doubt}. Raise max_period, or use solve with weak noise."
        )
    owners = np.repeat(np.arange(len(periods)), periods)
    return CycleExpansion(rate, error, met & (complete and not doubt), rates, points, periods, owners, shares)
