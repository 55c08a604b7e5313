"""A flow from one crossing of a section to the next, or through one period of its forcing. Diffrax integrates."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics import linalg as la
from .._numerics.compiling import kernel
from .._numerics.derivatives import in_both_modes
from .crossing import INSTANT, step_across
from .expense import RETURN_MAP
from .flow import Flow, Section
from .noise import Noise
from .solver import load
from .switches import drift_switches, may_jump

MOST_STEPS = 4096
"""A trajectory that has not returned after this many steps has escaped."""

SEGMENTS = 32
"""The parts of one return that are linearised separately, so that no contraction is lost in rounding."""

# A crossing that is slower than this many tolerances in a time scale grazes the section, or ends on an equilibrium.
_GRAZING = 1e4
# The solver stops in the step that crosses. These many Newton steps in time must then come this near, in time scales.
_LANDINGS, _LANDED = 4, 1e-6
# On an orbit that does not move, nothing else would limit the steps, and its Jacobian would be wrong.
_LEAST_FORCED_STEPS = 24
# In time scales.
_FIRST_STEP = 0.25
# A trajectory has come to rest if it moves by fewer tolerances than this in a time scale.
_RESTING = 30


def _half(flow: Flow) -> Array:
    return (flow.domain[1] - flow.domain[0]) / 2


def _time_scale(flow: Flow, x: Array) -> Array:
    """Of the motion near x, which frees the solver from the user's unit of time."""
    flow, x = jax.lax.stop_gradient((flow, x))
    half = _half(flow)
    rate = jnp.linalg.norm(flow.jacobian(x) * half / half[:, None]) + jnp.linalg.norm(flow(x) / half)
    rate = jnp.where(jnp.isfinite(rate) & (rate > 0), rate, 1.0)
    return 1 / rate if flow._period is None else jnp.minimum(1 / rate, flow.period)


def _solve(
    flow: Flow,
    section: Section | None,
    tolerance: float,
    x: Array,
    extra: Array,
    rate: Callable[..., Array],
    span: tuple[Any, Any],
    sheared: Callable[[Array, Array], Array] | None = None,
) -> tuple[Array, Array, Array]:
    """The time, the state and `extra` at the end of the `span` or on the section; NaN after an escape.

    `extra` changes by `rate(flow, t, x, extra, unit)` in each time scale `unit`, and should be of order 1. Where
    the drift jumps it becomes `sheared(matrix, extra)`. A trajectory that slides along a jump takes an infinite time.
    """
    (dx, method), dim, half, unit = load(), flow.dim, _half(flow), _time_scale(flow, x)
    jumps = may_jump(flow)

    def field(s: Array, y: Array, pace: Array | float) -> Array:
        t, x = span[0] + unit * pace * s, half * y[:dim]
        more = rate(flow, t, x, y[dim:].reshape(extra.shape), unit)
        return pace * jnp.concatenate([unit * flow(x, t) / half, more.ravel()])

    def leap(z: Array, jump: Array, normal: Array) -> Array:
        if sheared is None:
            return z
        matrix, own = np.eye(dim) + jnp.outer(jump[:dim], normal[:dim]), slice(dim, dim + extra.size)
        return z.at[own].set(sheared(matrix, z[own].reshape(extra.shape)).ravel())

    def mend(s: Array, y: Array, h: Array, pace: Array, end: Array, error: Array) -> tuple[Array, Array]:
        """A step across a switch is taken again, and is given an error that keeps it short."""

        def switches(z: Array) -> Array:
            return drift_switches(flow, jnp.append(half * z[:dim], span[0] + unit * pace * z[-1]))

        def with_clock(z: Array) -> Array:
            return jnp.append(field(z[-1], z[:-1], pace), 1.0)

        start, speed = jnp.append(y, s), jnp.maximum(jnp.abs(jax.lax.stop_gradient(pace)), INSTANT**2)
        crossed = (jnp.sign(switches(start)) != jnp.sign(switches(jnp.append(end, s + h)))).any()
        z, slid = step_across(with_clock, switches, start, crossed * h, 2, INSTANT / speed, leap)
        end = jnp.where(crossed, jnp.where(slid, jnp.nan, z[:-1]), end)
        return end, jnp.where(crossed, (h * speed) ** 2, error)

    def leaves(t: Array, y: Array, args: Any, **_: Any) -> Array:
        x = half * y[:dim]
        inside = ((x >= flow.domain[0]) & (x <= flow.domain[1]) | np.array(flow.periodic)).all()
        resting = section is not None and jnp.abs(unit * flow(x) / half).max() < _RESTING * tolerance
        return ~inside | resting | jnp.isnan(x).any()

    def integrate(
        y: Array, pace: Any, end: float, first: float, event: Any, longest: float | None = None
    ) -> Any:
        # The times are constants, and `pace` scales them. Diffrax would check traced ones by a call to the host.
        return dx.diffeqsolve(
            dx.ODETerm(field), method(mend if jumps else None), 0.0, end, first, y, pace,
            stepsize_controller=dx.PIDController(tolerance, tolerance, dtmax=longest),
            event=event, adjoint=dx.ForwardMode(), max_steps=MOST_STEPS, throw=False,
        )  # fmt: skip

    def to_section(section: Section, y: Array) -> tuple[Array, Array, Array]:
        def turn(state: tuple[Array, ...], seeking: Array) -> tuple[tuple[Array, ...], None]:
            # The first turn runs to the event, and the others take one step of length `rest`. So one solver serves.
            def height(t: Array, y: Array, args: Any, **_: Any) -> Array:
                # The start lies on the section, to rounding, and counts as past it.
                return jnp.where(seeking, jnp.where(t > 0, section._height(half * y[:dim]), 1.0), t - _LANDED)

            s, y, rest, sound = state
            run = integrate(y, rest, np.inf, 1.0, dx.Event((leaves, height), direction=(None, True)))
            s, y = s + rest * run.ts[0], run.ys[0]
            speed = (half * field(s, y, 1.0)[:dim]) @ section._across
            sound &= run.event_mask[1] & (speed > _GRAZING * tolerance * (half @ np.abs(section._across)))
            return (s, y, jnp.where(sound, -section._height(half * y[:dim]) / speed, 0.0), sound), None

        start = jnp.zeros(()), y, jnp.full((), _FIRST_STEP, float), jnp.asarray(True)
        s, y, rest, sound = jax.lax.scan(turn, start, np.arange(1 + _LANDINGS) == 0)[0]
        if jumps:
            # The section may be a switch, and only here is it known on which side of it the trajectory has stopped.
            v, across = field(s, y, 1.0)[:dim], half * section._across
            y = leap(y, -v, across / (v @ across))
        return s + rest, y + field(s, y, rest), sound & (jnp.abs(rest) < _LANDED)

    y = jnp.concatenate([x / half, extra.ravel()])
    if section is None:
        s = (span[1] - span[0]) / unit
        longest = None if extra.size else 1 / _LEAST_FORCED_STEPS
        run = integrate(y, s, 1.0, longest or _FIRST_STEP, dx.Event(leaves), longest)
        y, arrived = run.ys[0], run.result == dx.RESULTS.successful
    else:
        s, y, arrived = to_section(section, y)
    # No step that ends in NaN is accepted, except one that slides.
    slid = jumps & jnp.isfinite(x).all() & jnp.isnan(y[0])
    time, y = (jnp.where(arrived & ~slid, value, jnp.nan) for value in (unit * s, y))
    time = jnp.where(slid, jnp.inf, time)
    return time, half * y[:dim], y[dim:].reshape(extra.shape)


def _once_round(
    flow: Flow,
    section: Section | None,
    tolerance: float,
    u: Array,
    extra: Array,
    rate: Any,
    sheared: Any = None,
) -> tuple[Array, Array, Array]:
    start = u if section is None else section.point(u)
    return _solve(flow, section, tolerance, start, extra, rate, (0.0, flow.period), sheared)


def _onto(flow: Flow, section: Section | None, x: Array) -> Array:
    """The matrix that carries a displacement at x along the flow into the section's coordinates."""
    if section is None:
        return jnp.eye(flow.dim)
    v = flow(x)
    return section._basis.T @ (np.eye(flow.dim) - jnp.outer(v, section._across) / (v @ section._across))


@kernel(static_argnums=0)
def _arrival(tolerance: float, flow: Flow, section: Section | None, u: Array) -> Array:
    time, x, _ = _once_round(flow, section, tolerance, u, jnp.zeros(0), lambda *_: jnp.zeros(0))
    return jnp.append(x if section is None else section.coordinates(x), time)


@kernel(static_argnums=0)
def _spread(tolerance: float, flow: Flow, section: Section | None, u: Array, noise: Noise) -> Array:
    start, area = u if section is None else section.point(u), jnp.outer(_half(flow), _half(flow))
    size = jax.lax.stop_gradient(jnp.trace(noise(start) / area))
    size = area * jnp.where(size > 0, size, 1.0)

    def gathering(flow: Flow, t: Array, x: Array, scaled: Array, unit: Array) -> Array:
        stretched = la.matmul(flow.jacobian(x, t), scaled * size)
        return (unit * (stretched + stretched.T) + noise(x)) / size

    _, x, scaled = _once_round(flow, section, tolerance, u, jnp.zeros_like(area), gathering, la.sandwich)
    unit = _time_scale(flow, start)
    spread = la.sandwich(_onto(flow, section, x), scaled * size * unit)
    # Where nothing returns any covariance serves.
    basis = np.eye(flow.dim) if section is None else section._basis
    return jnp.where(
        jnp.isfinite(spread).all(),
        (spread + spread.T) / 2,
        basis.T @ (size * np.eye(flow.dim) * unit) @ basis,
    )


def _integral(
    observable: Callable[[Array], Array], tolerance: float, flow: Flow, section: Section | None, u: Array
) -> Array:
    start = u if section is None else section.point(u)
    blank = jnp.zeros(jax.eval_shape(observable, start).shape)
    time, _, total = _once_round(flow, section, tolerance, u, blank, lambda flow, t, x, *_: observable(x))
    both = jnp.append(total * _time_scale(flow, start), time)
    return jnp.where(jnp.isfinite(time), both, 0.0)


@kernel(static_argnums=0)
def _segments(tolerance: float, flow: Flow, section: Section | None, u: Array, time: Array) -> Array:
    half, size = _half(flow), len(u)

    def stretching(flow: Flow, t: Array, x: Array, frame: Array, unit: Array) -> Array:
        return unit * la.matmul(flow.jacobian(x, t) * half / half[:, None], frame)

    def segment(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        span = k * time / SEGMENTS, (k + 1) * time / SEGMENTS
        _, x, frame = _solve(flow, None, tolerance, *state, stretching, span, la.matmul)
        # The direction of the flow comes first, so that the frame and its stretch are those across it.
        columns = frame if section is None else jnp.column_stack([flow(x) / half, frame])
        reduced = la.triangularize(jnp.concatenate([columns, jnp.eye(flow.dim)], 1), flow.dim)[-size:]
        upper, frame = jnp.triu(reduced[:, flow.dim - size : flow.dim]), reduced[:, flow.dim :].T
        return (x, frame), jnp.append(upper, state[0])

    start = (u, jnp.eye(size)) if section is None else (section.point(u), jnp.asarray(section._basis))
    (x, frame), rows = jax.lax.scan(
        segment, (start[0], start[1] * half.mean() / half[:, None]), np.arange(SEGMENTS)
    )
    last = _onto(flow, section, x) @ (frame * half[:, None] / half.mean())
    return jnp.concatenate([rows, jnp.append(last, x)[None]])


class Linearized(NamedTuple):
    time: Array
    image: Float[Array, " n"]
    path: Float[Array, "segments d"]
    factors: Float[Array, "segments+1 n n"]
    """Their product, the first on the right, is the Jacobian of the return."""


class Passage:
    """The `f` of a return map. Two are equal if they compute the same, and then share their compiled code."""

    _expense = RETURN_MAP

    def __init__(self, flow: Flow, section: Section | None, tolerance: float):
        self._flow = eqx.tree_at(lambda flow: flow.params, flow, None, is_leaf=lambda x: x is None)
        self.section, self.tolerance = section, tolerance
        self._key = flow.v, flow._period, flow.periodic, np.array(flow.domain).tobytes(), section, tolerance

    @property
    def jitter(self) -> float:
        """How far the images of two close points may scatter, since the solver's choice of steps can be chaotic."""
        return self.tolerance * _half(self._flow).max()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Passage) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def _call(self, function: Callable[..., Array], params: Any, *arguments: Any) -> Array:
        def at(params: Any, *arguments: Any) -> Array:
            flow = eqx.tree_at(lambda flow: flow.params, self._flow, params, is_leaf=lambda x: x is None)
            return function(self.tolerance, flow, self.section, *arguments)

        # The solver's loop has no reverse derivatives.
        return in_both_modes(at, params, *arguments, jacobian=jax.jacfwd)

    def arrival(self, u: Array, params: Any) -> Array:
        """The image, and after it the time."""
        return self._call(_arrival, params, u)

    def __call__(self, u: Array, params: Any) -> Array:
        return self.arrival(u, params)[:-1]

    def integral(self, u: Array, params: Any, observable: Callable[[Array], Array]) -> Array:
        """∫ observable dt for a vector observable, and after it the time; zeros if nothing returns."""
        return self._call(partial(_integral, observable), params, u)

    def linearized(self, u: Array, params: Any) -> Linearized:
        end, size = self.arrival(u, params), len(u)
        rows = self._call(_segments, params, u, end[-1])
        return Linearized(end[-1], end[:-1], rows[:-1, size**2 :], rows[:, : size**2].reshape(-1, size, size))

    def noise(self, noise: Noise, params: Any, bounds: tuple[float, float] = (0.0, np.inf)) -> Noise:
        """What the flow's noise gathers to in one return. It follows the params of this map.

        Its variances along its own axes are kept roughly within the `bounds`.
        """
        single = self._flow.dim - (self.section is not None) == 1
        return Noise(None, _Gathered(self), (noise, np.asarray(bounds), params), single, self)


@dataclasses.dataclass(frozen=True)
class _Gathered:
    passage: Passage

    def __call__(self, u: Array, noise: Noise, bounds: Array, params: Any) -> Array:
        spread = self.passage._call(_spread, params, u, noise)
        size = jnp.trace(spread)
        # This shortens the longest axis, and leaves much shorter ones as they are.
        excess = jnp.where(size > bounds[1], size - bounds[1], 0.0) / jnp.where(size > 0, size, 1.0) ** 2
        spread = spread - excess * la.matmul(spread, spread)
        if len(u) > 2:
            return spread
        return spread + jnp.maximum(
            bounds[0] - la.least_eigenvalue(jax.lax.stop_gradient(spread)), 0
        ) * np.eye(len(u))
