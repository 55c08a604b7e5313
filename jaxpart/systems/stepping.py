"""Steps of time along a flow: how long they may be, and the noisy map that they make."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import cumulative_trapezoid

from .._checks import warn
from .._numerics.batches import map_batched
from .._numerics.compiling import kernel
from .flow import Flow, ito_drift
from .map import Map
from .noise import Noise
from .problem import Problem
from .region import Walls

# The step, in units of the fastest time scale at all but this share of the states.
_STEP, _RAREST = 0.1, 0.05
# Above this dimension the fastest rate comes from this many steps of the power method, which form no Jacobian.
_DENSE, _POWERS = 16, 32
# A forcing is looked at in so many phases, at so many states. The steps may miss this share of its impulse.
_PHASES, _FORCED_STATES, _MISSED = 2**16, 4, 0.02
# Jumps of the noise are sought on so many chords, at so many points of each, and count from this share of its size.
_CHORDS, _CHORD_POINTS, _JUMP = 16, 4096, 0.01


def drifted(drift: Callable[[Array, Array], Array], x: Array, t: Array, h: Array) -> Array:
    """The classical step of Runge and Kutta."""
    first = drift(x, t)
    second = drift(x + h / 2 * first, t + h / 2)
    third = drift(x + h / 2 * second, t + h / 2)
    return x + h / 6 * (first + 2 * (second + third) + drift(x + h * third, t + h))


class _Interval(NamedTuple):
    flow: Flow
    noise: Noise
    """A constant one has no part in the drift, and is left empty."""
    step: Any
    phase: Any


def _advanced(x: Array, interval: _Interval) -> Array:
    flow, noise, step, phase = interval
    return drifted(partial(ito_drift, flow, noise), x, phase * step, step)


class Stepped(Map):
    """The drift for one step of time. With the noise of that time as its kick, it follows the flow.

    Halfway through each kick it is at half a kick, the drift and half a kick from the last such state. So those states
    are right to second order in the step, if the noise is constant and no face is near.
    """

    per_period: int = eqx.field(static=True)
    """The steps in a period of the forcing. With 0 they are all those of phase 0, and keep the given length."""

    def __init__(self, flow: Flow, noise: Noise, step: Any, per_period: int, walls: Walls):
        step = jnp.asarray(flow.period / per_period if per_period else step, float)
        self.f, self.params = (
            _advanced,
            _Interval(flow, noise if noise.function else Noise(None, None), step, 0),
        )
        self.domain, self.periodic, self._walls = flow.domain, flow.periodic, walls or flow._walls
        self._holes, self._moving_holes = flow.holes, None
        self._reverse_only, self._expense, self.per_period = False, flow._expense, per_period

    @property
    def step(self) -> Array:
        return self.params.step

    def after(self, count: Any) -> "Stepped":
        """The step that follows so many."""
        return (
            eqx.tree_at(lambda s: s.params.phase, self, count % self.per_period) if self.per_period else self
        )


def in_steps(problem: Problem, step: Any, per_period: int, walls: Walls = ()) -> Problem:
    """A flow's problem as that of a map; with these `walls`, if there are any, in place of its own."""
    system = Stepped(*problem, step, per_period, walls)
    return Problem(system, problem.noise.times(system.step))


@kernel
def _rates(flow: Flow, noise: Noise, x: Float[Array, "n d"]) -> tuple[Array, Array]:
    """A matrix with the Jacobian's spectral radius, and the rate at which drift and noise cross the domain.

    They are taken at scattered phases of a forcing.
    """

    def radius(x: Array, t: Array) -> Array:
        def power(vector: Array, _: None) -> tuple[Array, Array]:
            image = jax.jvp(lambda x: flow(x, t), (x,), (vector,))[1]
            return image / jnp.linalg.norm(image), jnp.log(jnp.linalg.norm(image))

        gains = jax.lax.scan(power, jnp.cos(np.arange(flow.dim) ** 2), length=_POWERS)[1]
        return jnp.exp(gains[_POWERS // 2 :].mean()).reshape(1, 1)

    half, times = (
        (flow.domain[1] - flow.domain[0]) / 2,
        jnp.linspace(0, 1, len(x)) * (0 if flow._period is None else flow.period),
    )
    spreading = jax.vmap(lambda x: jnp.diag(noise(x)))(x) / half**2
    speeds = (jnp.abs(jax.vmap(flow)(x, times)) / half + 16 * spreading).max(1)
    return jax.vmap(flow.jacobian if flow.dim <= _DENSE else radius)(x, times), speeds


@kernel
def noise_stretching(noise: Noise, x: Float[Array, "n d"]) -> Float[Array, " n"]:
    """The variance in a unit of time by which the kicks stretch a displacement: s² for dx = s x dW.

    It is the sum of the squares of the root's derivatives, and is taken over a few directions in many dimensions.
    """
    dim = x.shape[1]
    directions, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, min(dim, _DENSE))))

    def along(x: Array, direction: Array) -> Array:
        root = (lambda x: jnp.sqrt(noise.variances(x))) if noise.diagonal else noise.root
        return jnp.nansum(jax.jvp(root, (x,), (direction,))[1] ** 2)

    return dim * jax.vmap(jax.vmap(along, (None, 1)), (0, None))(x, directions).mean(1)


@kernel
def _forcing(flow: Flow, x: Float[Array, "n d"]) -> Float[Array, "n times"]:
    """A mix of the drift's components at each state, over one period."""
    times = jnp.linspace(0, flow.period, _PHASES + 1)
    mix = np.random.default_rng(0).uniform(1, 2, flow.dim) / (flow.domain[1] - flow.domain[0])
    return jax.vmap(lambda x: map_batched(lambda t: flow(x, t) @ mix, times, flow.dim))(x)


def _steps_for_forcing(flow: Flow, x: Float[np.ndarray, "n d"]) -> int:
    """The steps in a period from which on their ends and middles miss no pulse."""
    states = x[np.linspace(0, len(x) - 1, _FORCED_STATES).astype(int)]
    forces = np.nan_to_num(_forcing(flow, states), posinf=0, neginf=0)
    rounding = 1e-9 * np.abs(forces).max()
    forces -= forces.mean(1, keepdims=True)
    impulses = cumulative_trapezoid(forces, initial=0)
    allowed = _MISSED * np.abs(impulses).max() + _PHASES * rounding
    stride = 2
    while stride < _PHASES // 8:
        coarse = cumulative_trapezoid(forces[:, ::stride], dx=stride, initial=0)
        if np.abs(coarse - impulses[:, ::stride]).max() > allowed:
            break
        stride *= 2
    return _PHASES // stride


def step_for(flow: Flow, noise: Noise, x: Float[np.ndarray, "d n"]) -> float:
    """A time step that resolves the motion at nearly all of these states."""
    jacobians, speeds = (np.nan_to_num(part, posinf=0, neginf=0) for part in _rates(flow, noise, x.T))
    rate = np.quantile(np.maximum(np.abs(np.linalg.eigvals(jacobians)).max(1), speeds), 1 - _RAREST)
    if flow._period is None and not rate > 0:
        raise ValueError(
            "v is zero or undefined nearly all over the domain. Give a domain in which the flow moves."
        )
    if flow._period is None:
        return _STEP / rate
    period = float(flow.period)
    return min(_STEP / max(rate, np.pi / period), period / _steps_for_forcing(flow, x.T))


@kernel
def _unexplained_change(flow: Flow, noise: Noise) -> Array:
    """The largest relative change of a variance between two near points that its derivative does not show."""
    lower, upper = flow.domain
    first, last = lower + (upper - lower) * np.random.default_rng(0).uniform(size=(2, _CHORDS, flow.dim))
    first, last = jnp.vstack([lower, first]), jnp.vstack([upper, last])

    def along(ends: tuple[Array, Array]) -> Array:
        step = (ends[1] - ends[0]) / _CHORD_POINTS
        points = ends[0] + step * (np.arange(_CHORD_POINTS)[:, None] + 0.5)
        values, changes = jax.vmap(lambda x: jax.jvp(noise.variances, (x,), (step,)))(points)
        misfits = jnp.abs(jnp.diff(values, axis=0) - (changes[1:] + changes[:-1]) / 2)
        return jnp.nan_to_num(misfits.max(0) / values.max(0)).max()

    return jax.lax.map(along, (first, last)).max()


def warn_of_noise_jumps(flow: Flow, noise: Noise) -> None:
    """Steps take Stratonovich's drift from the derivative of Δ, and so miss that of a jump."""
    if flow.stratonovich and noise.function and _unexplained_change(flow, noise) > _JUMP:
        warn(
            "noise jumps, and steps of time read a jump in Itô's sense although the flow has stratonovich=True. Round "
            'the jump off, as with tanh, or in up to three dimensions use operator="nodes".'
        )
