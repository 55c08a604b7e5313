"""A step of a flow whose drift jumps, which stops on each switch and starts again beyond it.

The time of a crossing moves with the start and with the parameters. So derivatives of the step hold the jump's term,
which the Jacobian of the drift lacks: a displacement δ becomes δ + (v⁺ − v⁻)(n · δ)/(n · v⁻), with n normal to the
switch. Each stretch is a Taylor polynomial, because the stages of a Runge-Kutta step would look across.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

INSTANT = 1e-11
"""In time scales. A trajectory is carried this far past a switch, so that rounding leaves no doubt of its side."""

SLIDES = (
    "flow slides along a jump of its drift: v points at the switch from both sides, as where dry friction sticks. "
    "Only crossings are followed. Round the jump off, as with tanh(x / width) for sign(x), or use simulate."
)

_HALVINGS, _NEWTON_STEPS = 8, 3
# More crossings than this in one step, beyond one for each switch, are chatter, which is sliding too.
_CHATTER = 16

Field = Callable[[Array], Array]
Leap = Callable[[Array, Array, Array], Array]
"""Changes the state on a switch, given v⁺ − v⁻ and n/(n · v⁻)."""


def _taylor(field: Field, z: Array, order: int) -> list[Array]:
    def along(derivative: Field) -> Field:
        return lambda z: jax.jvp(derivative, (z,), (field(z),))[1]

    derivatives = [field]
    while len(derivatives) < order:
        derivatives.append(along(derivatives[-1]))
    return [z, *(derivative(z) for derivative in derivatives)]


def _at(terms: list[Array], time: Array) -> Array:
    value = terms[-1]
    for power in range(len(terms) - 1, 0, -1):
        value = terms[power - 1] + time / power * value
    return value


def _first_crossing(switches: Field, terms: list[Array], span: Array) -> tuple[Array, Array, Array]:
    """Its time, or the `span` if there is none; whether there is one; and a mask of its switch."""
    sides = jnp.sign(switches(terms[0]))

    def passed(time: Array) -> Array:
        return (sides != 0) & (sides * switches(_at(terms, time)) <= 0)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        over = passed(middle := (ends[0] + ends[1]) / 2).any()
        return jnp.where(over, ends[0], middle), jnp.where(over, middle, ends[1])

    time = jax.lax.fori_loop(0, _HALVINGS, halve, (jnp.zeros(()), jax.lax.stop_gradient(span)))[1]
    # A switch that feeds others comes before them, and is the one that is continuous.
    crossed, mask = passed(time).any(), jnp.arange(len(sides)) == jnp.argmax(passed(time))

    def newton(_: Array, time: Array) -> Array:
        gap, slope = jax.jvp(lambda t: jnp.where(mask, switches(_at(terms, t)), 0.0).sum(), (time,), (1.0,))
        sound = crossed & (jnp.abs(gap) < jnp.abs(slope) * span)
        return time - jnp.where(sound, gap, 0.0) / jnp.where(sound, slope, 1.0)

    return jnp.where(crossed, jax.lax.fori_loop(0, _NEWTON_STEPS, newton, time), span), crossed, mask


def step_across(
    field: Field, switches: Field, z: Float[Array, " n"], span: Any, order: int, instant: Any, leap: Leap
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """The state of z′ = field(z) after the time `span`, and whether it began to slide, which ends the step."""
    most = _CHATTER + jax.eval_shape(switches, z).size

    def stretch(state: tuple[Array, ...]) -> tuple[Array, ...]:
        z, left, _, count = state
        # On the switch itself the drift may be that of neither side.
        z = z + jnp.where((switches(z) == 0).any(), instant, 0.0) * jax.lax.stop_gradient(field(z))
        terms = _taylor(field, z, order)
        time, crossed, mask = _first_crossing(switches, terms, left)
        z, nudge = _at(terms, time), instant * jax.lax.stop_gradient(_at(terms[1:], time))
        before, after = field(z - nudge), field(z + nudge)
        normal = jax.jacfwd(lambda z: jnp.where(mask, switches(z), 0.0).sum())(z)
        normal = normal / jnp.where(crossed & (normal @ before != 0), normal @ before, 1.0)
        z = jnp.where(crossed, leap(z + nudge, after - before, normal), z)
        # The last stretch may have no length, and still carries the derivative of its length.
        left = left - time - instant
        left = left - jax.lax.stop_gradient(jnp.minimum(left, 0.0))
        return z, left, jnp.where(crossed, jnp.where(normal @ after < 0, -1, 1), 0), count + 1

    # The third entry is 1 after a crossing, −1 after one that turns back, and 0 at the end.
    start = z, jnp.asarray(span, float), jnp.where(span > 0, 1, 0), jnp.zeros((), int)
    z, _, outcome, _ = jax.lax.while_loop(lambda state: (state[2] > 0) & (state[3] < most), stretch, start)
    return z, outcome != 0
