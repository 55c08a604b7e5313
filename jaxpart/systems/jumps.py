"""Jumps that the program of a map or a drift does not show, found from its values.

A stretch of a line is halved again and again, and the half that is further from straight is kept. Where the map is
continuous that departure falls to nothing, and across a jump it stays the size of the jump.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.batches import in_batches
from .._numerics.compiling import kernel
from .._numerics.derivatives import ravel_floats, variation
from .._numerics.grids import module_of
from .flow import Flow
from .noise import Noise
from .problem import Problem
from .switches import drift_switches

_HALVINGS = 36
# Smaller jumps are ignored, in widths of the domain: of a formula, and of an ODE solver, whose own choices make some.
_LEAST = 1e-6, 1e-3
# The chords on which a first look seeks jumps have this length, for the same two.
_CHORD = 1 / 16, 1 / 4
# A jump's motion comes from differences over this share of each number. It is sought again within this distance.
_STEP, _NEARBY = 1e-7, 1e-4
# A drift is searched on this many chords, as a map that moves by the second number at a typical speed.
_DRIFT_CHORDS, _TYPICAL_MOVE = 256, 1e-3

HIDDEN = (
    "v jumps where its program does not show it, as in a long loop or a primitive that jaxpart does not know, so "
    "exponents and multipliers lack the jump's term. Write the jump with jnp.where, or round it off, as with tanh."
)


class _Bracket(NamedTuple):
    """Each field has the lines along its last axes."""

    low: Any
    width: Any
    values: Any
    """At the start, the middle and the end."""
    bend: Any


def _features(images: Any, noises: Any, periods: Any) -> Any:
    """The image and the noise's σ. The first fades out far from the domain, where all is the same escape."""
    xp = module_of(images, noises)
    offsets = xp.clip(xp.nan_to_num(images - 0.5, nan=2.0), -2, 2) * (periods == 0)
    fading = xp.clip(2 - abs(offsets).max(-1, keepdims=True), 0, 1)
    images = xp.where(periods > 0, images, (2 + offsets) * fading)
    return xp.nan_to_num(xp.concatenate([images, xp.einsum("...ii->...i", noises) ** 0.5], -1))


def _halved(at: Callable[[Any], Any], periods: Any, bracket: _Bracket) -> _Bracket:
    (low, width, values, _), xp = bracket, module_of(bracket)
    first, third = at(xp.stack([low + width / 4, low + 3 * width / 4]))
    values = xp.stack([values[0], first, values[1], third, values[2]])
    steps = xp.diff(values, axis=0)
    steps = steps - xp.concatenate([periods, 0 * periods]) * xp.round(steps)
    rises = abs(steps[::2] + steps[1::2])
    # On the jump itself the value may lie midway, as that of a sign does, and then a half looks straight.
    bends = xp.maximum(abs(steps[1::2] - steps[::2]), (rises - rises[::-1]) / 2).max(-1)
    upper = bends[1] > bends[0]
    values = xp.where(upper[..., None], values[2:], values[:3])
    return _Bracket(low + upper * width / 2, width / 2, values, bends.max(0))


def jumps_anywhere(problem: Problem, probe: Callable[[np.ndarray], Any], chords: int) -> np.ndarray:
    """The two ends of a tiny stretch round each jump that random chords cross. `probe` gives f and Δ at unit points."""
    solver, dim, periods = problem.system._expense.solver, problem.dim, np.asarray(problem.region.periods)
    rng = np.random.default_rng(0)
    start = rng.uniform(size=(chords, dim))
    step = np.clip(start + _CHORD[solver] * rng.uniform(-1, 1, start.shape), 1e-9, 1 - 1e-9) - start

    def at(t: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            images, noises = probe((start + t[..., None] * step).reshape(-1, dim))
            return _features(images, noises, periods).reshape(*t.shape, -1)

    low = np.zeros(chords)
    bracket = _Bracket(low, low + 1, at(np.array([[0.0], [0.5], [1.0]]) + low), low)
    for _ in range(_HALVINGS):
        bracket = _halved(at, periods, bracket)
        if not (kept := bracket.bend > _LEAST[solver]).any():
            return np.zeros((0, 2, dim))
        start, step = start[kept], step[kept]
        bracket = _Bracket(
            bracket.low[kept], bracket.width[kept], bracket.values[:, kept], bracket.bend[kept]
        )
    t = bracket.low[:, None] + bracket.width[:, None] * np.array([-2, 3])
    return start[:, None] + t[..., None] * step[:, None]


@kernel
def _drift_and_switches(flow: Flow, x: Float[Array, "n d"]) -> tuple[Array, Array]:
    # A forcing often vanishes at a simple fraction of its period.
    t = 0.0 if flow._period is None else flow.period / np.pi
    return jax.vmap(lambda x: (flow(x, t), drift_switches(flow, jnp.append(x, t))))(x)


def hides_jumps(flow: Flow) -> bool:
    """Whether the values of the drift have a jump that none of its switches explains."""
    problem = Problem(flow, Noise(None, None))

    def at(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return in_batches(partial(_drift_and_switches, flow), _DRIFT_CHORDS, problem.point(u))

    drifts, _ = at(np.random.default_rng(0).uniform(size=(_DRIFT_CHORDS, flow.dim)))
    speeds = np.quantile(np.abs(np.nan_to_num(drifts)), 0.9, axis=0)
    scales = _TYPICAL_MOVE / np.where(speeds > 0, speeds, 1.0)

    def probe(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 0.5 + scales * at(u)[0], np.broadcast_to(0.0, (len(u), flow.dim, flow.dim))

    ends = jumps_anywhere(problem, probe, _DRIFT_CHORDS)
    before, switches_before = at(ends[:, 0])
    after, switches_after = at(ends[:, 1])
    defined = np.isfinite(before + after).all(1)
    explained = (np.sign(switches_before) != np.sign(switches_after)).any(1)
    return bool((defined & ~explained).any())


def jump_between(problem: Problem, start: Array, step: Array, low: Any, high: Any) -> Array:
    """The t from `low` to `high` at which start + t · step has its largest jump; NaN if it has none. Pure."""
    periods = problem.region.periods

    @jax.vmap
    def at(t: Array) -> Array:
        return _features(problem.image(u := start + t * step), problem.covariance(u), periods)

    low, high = jnp.asarray(low, float), jnp.asarray(high, float)
    first = _Bracket(low, high - low, at(jnp.linspace(low, high, 3)), jnp.zeros(()))
    last = jax.lax.fori_loop(0, _HALVINGS, lambda _, bracket: _halved(at, periods, bracket), first)
    return jnp.where(last.bend > _LEAST[problem.system._expense.solver], last.low + last.width / 2, jnp.nan)


def motion(problem: Problem, u: Float[Array, " d"], step: Float[Array, " d"]) -> Array:
    """Zero, with the first derivative of the t at which the line u + t · step meets the jump that is now at u."""
    floats, unravel, rest = ravel_floats((problem, u))
    still, step = jax.lax.stop_gradient((floats, step))
    reach = _NEARBY / jnp.linalg.norm(step)
    sizes = _STEP * jnp.where(still == 0, 1.0, jnp.abs(still))

    def place(index: Array, sign: Array) -> Array:
        problem, u = eqx.combine(unravel(still.at[index].add(sign * sizes[index])), rest)
        return jump_between(problem, u, step, -reach, reach)

    ends = jax.lax.map(
        lambda index: jax.vmap(partial(place, index))(np.array([-1, 1])), np.arange(len(still))
    )
    return jnp.nan_to_num((ends[:, 1] - ends[:, 0]) / (2 * sizes)) @ variation(floats)
