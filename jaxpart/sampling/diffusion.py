"""A population of walkers of a stochastic flow, its time step, and its crossings of a section."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.batches import loop_length
from .._numerics.compiling import kernel
from .._numerics.random import bits, normal
from ..systems.flow import Flow, Section
from ..systems.noise import Noise
from ..systems.stepping import step_for
from ..systems.verification import check_step
from ..systems.walkers import Clock, Step, kicked, leg
from .population import lost_all, random_start

STRIDE, LEGS = 16, 32
"""Steps between restarts, in which a walker crosses a section at most once, and such legs in one call."""

# The step is chosen again after each of at most this many short runs, until it changes by less than this factor.
_PILOTS, _STEADY = 6, 1.2
# A walker can cross again once it has been this many diffusion lengths before the section.
_ARMED = 4.0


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


@kernel
def _advance(
    flow: Flow, noise: Noise, section: Section | None, state: Array, stream: int, clock: Clock, stride: int
) -> tuple[Array, Legs]:
    """`state` has the walkers' coordinates as rows, whether each may cross, and the time since it did."""
    dim, h = flow.dim, clock.step

    def crosses(before: Array, x: Array, armed: Array) -> tuple[Array, Array]:
        assert section is not None
        height, speed = section._height(x), flow(x) @ section._across
        # Noise carries a walker to and fro where it crosses, in either direction, and that counts once.
        due = armed & (section._height(before) < 0) & (height >= 0) & (speed > 0)
        clear = -height * jnp.abs(speed) > _ARMED * (section._across @ noise(x) @ section._across)
        return due, clear | (armed & ~due)

    def observe(step: Step, rows: Array, tally: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        (armed, since), (intervals, lived, ends) = rows, tally
        due = (step.clock.phase == clock.per_period - 1) & (flow._period is not None)
        if section is not None:
            due, armed = jax.vmap(crosses, -1)(step.before, step.after, armed > 0)
        due &= step.survived
        ends = jnp.where(due, jnp.stack([step.before, step.after]), ends)
        rows = jnp.stack([armed, jnp.where(due, 0.0, since + h)])
        return rows, (jnp.where(due, since + h, intervals), lived + step.started, ends)

    def turn(state: Array, k: Array) -> tuple[Array, Legs]:
        draw, none = bits(stream, k), jnp.full((2, dim, state.shape[1]), jnp.nan)
        blank = none[0, 0], jnp.zeros(state.shape[1], jnp.int32), none
        state, (intervals, lived, ends), escapes = leg(
            flow, noise, state, draw, stride, clock.after(k * stride), observe, blank
        )
        crossings = ends[1]
        if section is not None:
            at = jax.vmap(lambda *parts: _crossing(flow, noise, section, h, *parts), -1, -1)
            crossings = at(*ends, normal(bits(draw, 1 + STRIDE), crossings.shape))
        return state, Legs(state[:dim], crossings, intervals, escapes, lived.sum())

    return jax.lax.scan(turn, state, np.arange(LEGS))


class Diffusion:
    def __init__(
        self, flow: Flow, noise: Noise, section: Section | None, key: Array, walkers: int, start: Any
    ):
        x, stream = random_start(flow, key, walkers, start)
        self._problem, self._streams = (flow, noise, section), itertools.count(stream)
        self.state = np.concatenate([x, np.tile([[0.0], [np.nan]], walkers)])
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
        self.use(step_for(flow, noise, self.state[: flow.dim]))
        for _ in range(_PILOTS):
            before, states = self.step, self.run().states
            # From all over the run, since the walkers may move in step.
            self.use(
                step_for(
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

    def verify(self) -> None:
        """Raises if the compiled loop does not follow the user's functions. The walkers stay where they are."""
        flow, noise, _ = self._problem
        clock = Clock(self.step, self.per_period, self._clock)
        _, legs = jax.device_get(_advance(*self._problem, self.state, 0, clock, loop_length(1)))
        check_step(flow, noise, clock, 0, self.state[: flow.dim], legs.states[0])

    def run(self) -> Legs:
        clock = Clock(self.step, self.per_period, self._clock)
        self.state, legs = jax.device_get(
            _advance(*self._problem, self.state, next(self._streams), clock, loop_length(STRIDE))
        )
        self._clock += LEGS * STRIDE
        if np.isnan(self.state[0, 0]):
            raise lost_all(self.state.shape[1])
        return legs
