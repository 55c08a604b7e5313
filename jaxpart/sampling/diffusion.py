"""Trajectories of a stochastic flow, in a population where each that escapes restarts from a survivor.

A step is half a kick, a Runge-Kutta step of the drift, and half a kick. That has weak order two for constant noise,
and one for noise that depends on x, which is read as Itô's.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics.batches import fetching_loop
from .._numerics.compiling import kernel
from .._numerics.random import bits, normal
from ..systems.flow import Flow, Section
from ..systems.noise import Noise
from ..systems.region import make_region
from .walkers import first_states, first_stream, kicked, lost_all, restart

STRIDE, LEGS = 16, 32
"""Steps between restarts, in which a walker crosses a section at most once, and such legs in one call."""

# The step, in units of the fastest time scale at all but this share of the states.
_STEP, _RAREST = 0.1, 0.05
# The step is chosen again after each of at most this many short runs, until it changes by less than this factor.
_PILOTS, _STEADY = 6, 1.2
# A face that is looked at once a step acts as if it lay this many σ further out (Gobet and Menozzi, 2010).
_OVERSHOOT = 0.5826
# A walker can cross again once it has been this many diffusion lengths before the section.
_ARMED = 4.0


def stochastic_step(
    flow: Flow, noise: Noise, x: Array, kicks: Float[Array, "2 d"], t: Array, h: Array
) -> Array:
    x = kicked(noise, x, x, kicks[0] * (h / 2) ** 0.5)
    first = flow(x, t)
    second = flow(x + h / 2 * first, t + h / 2)
    third = flow(x + h / 2 * second, t + h / 2)
    x = x + h / 6 * (first + 2 * (second + third) + flow(x + h * third, t + h))
    return kicked(noise, x, x, kicks[1] * (h / 2) ** 0.5)


def stays(flow: Flow, noise: Noise, x: Float[Array, " d"], h: Array) -> Bool[Array, ""]:
    inset = _OVERSHOOT * jnp.sqrt(h * jnp.diag(noise(x)))
    return (((x >= flow.domain[0] + inset) & (x <= flow.domain[1] - inset)) | np.array(flow.periodic)).all()


class Legs(NamedTuple):
    states: Float[Array, "legs d n"]
    """At the end of each leg."""
    crossings: Float[Array, "legs k n"]
    """The coordinates at which each walker crossed in it, or NaN."""
    intervals: Float[Array, "legs n"]
    """The time since its crossing before that one."""
    escapes: Int[Array, " legs"]
    steps: Int[Array, " legs"]


def _crossing(
    flow: Flow, noise: Noise, section: Section, h: Array, before: Array, after: Array, kick: Array
) -> Array:
    """Between two steps the path is a bent Brownian bridge. Its point is carried along the flow onto the section."""
    share = section._height(before) / (section._height(before) - section._height(after))
    x = before + share * (after - before) - share * (1 - share) * h / 2 * (flow(after) - flow(before))
    x = kicked(noise, x, x, kick * jnp.sqrt(h * share * (1 - share)))
    return section.coordinates(x - flow(x) * section._height(x) / (flow(x) @ section._across))


@kernel(hot=True)
def _advance(
    flow: Flow,
    noise: Noise,
    section: Section | None,
    state: Array,
    stream: int,
    clock: int,
    h: float,
    per_period: int,
) -> tuple[Array, Legs]:
    """`state` has the walkers' coordinates as rows, whether each may cross, and the time since it did.

    `clock` counts steps."""
    dim, region = flow.dim, make_region(flow.domain, flow.periodic)

    def one(t: Array, due: Array, carry: tuple[Array, ...], kicks: Array) -> tuple[Array, ...]:
        old, armed, since, interval, lived, ends = carry
        x = region.wrap(stochastic_step(flow, noise, old, kicks, t, h))
        x = jnp.where(stays(flow, noise, x, h), x, jnp.nan)
        if section is not None:
            height, speed = section._height(x), flow(x) @ section._across
            # Noise carries a walker to and fro where it crosses, in either direction, and that counts once.
            due = armed & (section._height(old) < 0) & (height >= 0) & (speed > 0)
            clear = -height * jnp.abs(speed) > _ARMED * (section._across @ noise(x) @ section._across)
            armed = clear | (armed & ~due)
        since, interval = jnp.where(due, 0.0, since + h), jnp.where(due, since + h, interval)
        return (
            x,
            armed,
            since,
            interval,
            lived + ~jnp.isnan(old[0]),
            jnp.where(due, jnp.stack([old, x]), ends),
        )

    def leg(state: Array, k: Array) -> tuple[Array, Legs]:
        draw, walkers = bits(stream, k), state.shape[1]

        def step(j: Array, kicks: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            phase = (clock + k * STRIDE + j) % per_period
            due = (phase == per_period - 1) & (flow._period is not None)
            return jax.vmap(one, (None, None, -1, -1), -1)(phase * h, due, carry, kicks)

        none = jnp.full((2, dim, walkers), jnp.nan)
        start = state[:dim], state[dim] > 0, state[-1], none[0, 0], jnp.zeros(walkers, jnp.int32), none
        x, armed, since, intervals, lived, ends = fetching_loop(
            STRIDE, lambda j: normal(bits(draw, 2 + j), none.shape), step, start
        )
        crossings = ends[1]
        if section is not None:
            at = jax.vmap(lambda *parts: _crossing(flow, noise, section, h, *parts), -1, -1)
            crossings = at(*ends, normal(bits(draw, 1), x.shape))
        lost = jnp.isnan(x[0])
        state = restart(jnp.concatenate([x, armed[None], since[None]]), lost, draw)
        return state, Legs(state[:dim], crossings, intervals, lost.sum(), lived.sum())

    return jax.lax.scan(leg, state, np.arange(LEGS))


@kernel
def _rates(flow: Flow, noise: Noise, x: Float[Array, "n d"]) -> tuple[Array, Array]:
    """The Jacobian, and the rate at which drift and noise cross the domain, at scattered phases of a forcing."""
    half, times = (
        (flow.domain[1] - flow.domain[0]) / 2,
        jnp.linspace(0, 1, len(x)) * (0 if flow._period is None else flow.period),
    )
    spreading = jnp.einsum("nii->ni", jax.vmap(noise)(x)) / half**2
    return jax.vmap(flow.jacobian)(x, times), (jnp.abs(jax.vmap(flow)(x, times)) / half + 16 * spreading).max(
        1
    )


def _step_for(flow: Flow, noise: Noise, x: np.ndarray) -> float:
    jacobians, speeds = (np.nan_to_num(part, posinf=0, neginf=0) for part in _rates(flow, noise, x.T))
    rate = np.quantile(np.maximum(np.abs(np.linalg.eigvals(jacobians)).max(1), speeds), 1 - _RAREST)
    if flow._period is None and not rate > 0:
        raise ValueError(
            "v is zero or undefined nearly all over the domain. Give a domain in which the flow moves."
        )
    return _STEP / max(rate, 0 if flow._period is None else np.pi / float(flow.period))


class Diffusion:
    def __init__(self, flow: Flow, noise: Noise, section: Section | None, key: Array, walkers: int):
        start_key, stream_key = jax.random.split(key)
        self._problem, self._streams = (flow, noise, section), itertools.count(first_stream(stream_key))
        self.state = np.concatenate(
            [first_states(flow, start_key, walkers), np.tile([[0.0], [np.nan]], walkers)]
        )
        self.step, self.per_period = math.nan, 1
        self._clock = 0

    def use(self, step: float) -> None:
        """A forced flow takes a whole, even number of steps to a period, and begins one now."""
        if (period := self._problem[0].period) is not None:
            self.per_period = max(2 * math.ceil(float(period) / step / 2 - 1e-9), STRIDE)
            step = float(period) / self.per_period
        self.step, self._clock = step, 0

    def choose_step(self) -> None:
        """One that resolves the motion where the walkers go."""
        flow, noise, _ = self._problem
        self.use(_step_for(flow, noise, self.state[: flow.dim]))
        for _ in range(_PILOTS):
            before, states = self.step, self.run().states
            # From all over the run, since the walkers may move in step.
            self.use(
                _step_for(
                    flow, noise, states[np.arange(states.shape[2]) % LEGS, :, np.arange(states.shape[2])].T
                )
            )
            if 1 / _STEADY < self.step / before < _STEADY:
                break

    def settle(self, steps: int) -> None:
        """Walkers that started together stay in step round an orbit, so each goes on from a time of its own."""
        states = [self.state]
        for _ in range(math.ceil(steps / (LEGS * STRIDE))):
            self.run()
            states.append(self.state)
        if self._problem[0]._period is None:
            late, walkers = np.stack(states[len(states) // 2 :]), np.arange(self.state.shape[1])
            self.state = late[walkers // 2 % len(late), :, walkers].T

    def run(self) -> Legs:
        arguments: Any = self.state, next(self._streams), self._clock, self.step, self.per_period
        self.state, legs = jax.device_get(_advance(*self._problem, *arguments))
        self._clock += LEGS * STRIDE
        if np.isnan(self.state[0, 0]):
            raise lost_all(self.state.shape[1])
        return legs
