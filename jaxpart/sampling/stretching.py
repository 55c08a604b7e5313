"""Walkers that carry orthonormal frames, and what the stretching of those says of the exponents."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics import linalg as la
from .._numerics.batches import loop_length
from .._numerics.compiling import kernel
from .._numerics.random import bits
from ..systems.flow import Flow
from ..systems.map import Map
from ..systems.noise import Noise
from ..systems.verification import check_step
from ..systems.walkers import Clock, Step, leg, stride_for
from .population import lost_all, random_start
from .result import BATCHES, standard_error

# Walkers keep exponents of their own if these are correlated between the halves of the run beyond this many
# standard errors, and spread by this share of the largest exponent.
_SIGNIFICANT, _LEAST_SPREAD = 6.0, 0.02
# An error of this many times what chance would give is systematic.
_SYSTEMATIC = 4.0
# A run of length T cannot tell an exponent of less than this over T from zero.
_RESOLUTION = 0.3
# One call takes about this many numbers through a step, so that Ctrl-C is heard.
_NUMBERS_PER_CALL = 2**25


def _orthonormal(tangents: Float[Array, "d k n"]) -> tuple[Float[Array, "d k n"], Float[Array, "k n"]]:
    """Q, and the diagonal of R."""
    dim, count, walkers = tangents.shape
    if dim > la.UNROLLED:
        frames, upper = jnp.linalg.qr(jnp.moveaxis(tangents, -1, 0))
        return jnp.moveaxis(frames, 0, -1), jnp.einsum("nkk->kn", upper)
    identity = jnp.broadcast_to(jnp.eye(dim)[..., None], (dim, dim, walkers))
    reduced = la.triangularize(jnp.concatenate([tangents, identity], 1), count)[:count]
    return la.transpose(reduced[:, count:]), la.diagonal(reduced)


def _stretch(step: Step, rows: Array, tally: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
    """Each walker sums the logarithms of its stretches, and its steps."""
    assert step.tangents is not None and step.troubles is not None
    counted = step.started & jnp.isfinite(step.tangents).all((0, 1))
    frames, stretches = _orthonormal(step.tangents)
    gains = jnp.concatenate([jnp.log(jnp.abs(stretches)), jnp.ones_like(stretches[:1])])
    sums, troubles = (
        tally[0] + jnp.where(counted, gains, 0.0),
        tally[1] + jnp.where(counted, step.troubles, 0.0),
    )
    return jnp.where(counted, frames.reshape(rows.shape), rows), (sums, troubles)


@kernel
def _advance(
    system: Map | Flow,
    noises: Noise,
    states: Float[Array, "levels rows n"],
    stream: int,
    clock: Clock,
    legs: int,
    stride: int,
) -> tuple[Array, ...]:
    """For each noise: the walkers with their frames, each one's sums, and the counts of escapes and of troubles."""

    def run(noise: Noise, state: Array) -> tuple[Array, ...]:
        def turn(k: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            state, tally, escapes = carry
            now = clock.after(k * stride)
            state, tally, lost = leg(
                system, noise, state, bits(stream, k), stride, now, _stretch, tally, True
            )
            return state, tally, escapes + lost

        blank = jnp.zeros((len(state) // system.dim, state.shape[1])), jnp.zeros((2, state.shape[1]))
        state, (sums, troubles), escapes = jax.lax.fori_loop(
            0, legs, turn, (state, blank, jnp.zeros((), int))
        )
        return state, sums, jnp.append(escapes, troubles.sum(1))

    return jax.vmap(run)(noises, states)


class Run(NamedTuple):
    sums: Float[np.ndarray, "batches levels k+1 walkers"]
    """The logarithms of the stretches, and last the time."""
    escapes: Float[np.ndarray, " levels"]
    slides: Float[np.ndarray, " levels"]
    shakes: Float[np.ndarray, " levels"]


class Frames:
    """A population for each of the stacked noises."""

    def __init__(
        self,
        system: Map | Flow,
        noises: list[Noise],
        key: Array,
        walkers: int,
        count: int,
        start: Any,
        clock: Clock,
    ):
        x, stream = random_start(system, key, walkers, start)
        # Oblique, because an axis may be exactly a contracting direction.
        frame = np.linalg.qr(np.random.default_rng(0).normal(size=(system.dim, count)))[0].reshape(-1, 1)
        self.states = np.tile(np.concatenate([x, np.tile(frame, walkers)]), (len(noises), 1, 1))
        self._problem = system, jax.tree.map(lambda *leaves: np.stack(leaves), *noises)
        self._clock, self._streams, self._stride = clock, itertools.count(stream), 1

    def _batch(self, steps: int, report: Callable[[float], Any]) -> tuple[np.ndarray, np.ndarray]:
        calls, totals = math.ceil(steps * self.states.size / _NUMBERS_PER_CALL), []
        legs = math.ceil(steps / calls / self._stride)
        for call in range(calls):
            arguments = self.states, next(self._streams), self._clock, legs, loop_length(self._stride)
            self.states, *tallies = jax.device_get(_advance(*self._problem, *arguments))
            if np.isnan(self.states[:, 0, 0]).any():
                raise lost_all(self.states.shape[2])
            self._clock = self._clock.after(legs * self._stride)
            totals.append(tallies)
            report(call == 0)
        sums, counts = (np.sum(parts, 0) for parts in zip(*totals, strict=True))
        return sums, counts

    def verify(self) -> None:
        """Raises if the compiled loop does not follow the user's functions. The walkers stay where they are."""
        system, noises = self._problem
        states, _, _ = jax.device_get(
            _advance(system, noises, self.states, 0, self._clock, 1, loop_length(1))
        )
        last_noise = jax.tree.map(lambda leaf: leaf[-1], noises)
        before = self.states[-1, : system.dim]
        check_step(system, last_noise, self._clock, 0, before, states[-1, : system.dim], frames=True)

    def run(self, steps: int, settled: bool, report: Callable[[float], Any]) -> Run:
        """Unless they have `settled`, half as many steps again come first, and are not counted."""
        length = math.ceil(steps / BATCHES)
        for _ in range(0 if settled else BATCHES // 2):
            sums, counts = self._batch(length, report)
            loss = ((counts[:, 0] + 1) / (sums[:, -1].sum(1) + 1)).max()
            self._stride = stride_for(loss, min(length, self.states.shape[2]) // 8)
        sums, counts = map(np.stack, zip(*(self._batch(length, report) for _ in range(BATCHES)), strict=True))
        sums[:, :, -1] *= self._clock.step
        return Run(sums, *counts.sum(0).T)


def joined(first: Run, second: Run) -> Run:
    return Run(np.concatenate([first.sums, second.sums], -1), *np.add(first[1:], second[1:]))


class Estimate(NamedTuple):
    """Each field has a row for each noise."""

    exponents: np.ndarray
    errors: np.ndarray
    systematic: np.ndarray
    """Whether an error is far more than chance explains."""
    mixed: np.ndarray
    resolution: np.ndarray

    def worse_than(self, share: float) -> np.ndarray:
        return self.errors > share * np.abs(self.exponents) + self.resolution


def _rates(sums: np.ndarray) -> np.ndarray:
    return sums[..., :-1, :] / sums[..., -1:, :]


def _scatter(rates: np.ndarray) -> np.ndarray:
    return standard_error(np.moveaxis(rates, -1, 0))


def _tapered(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An average whose weights fall smoothly to zero at both ends counts only whole cycles, of any period. Its error
    on a cycle or a torus falls as 1/T³ and not as 1/T."""

    def average(part: np.ndarray) -> np.ndarray:
        return _rates(np.tensordot(np.sin(np.pi * (np.arange(len(part)) + 0.5) / len(part)) ** 2, part, 1))

    whole, early, late = map(average, [sums, *np.split(sums, 2)])
    changes = [(early - late).mean(-1) / 2, (whole - (early + late) / 2).mean(-1), _scatter(whole)]
    return whole.mean(-1), np.linalg.norm(changes, axis=0)


def _mixed(sums: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    early, late = (_rates(half.sum(0)) - exponents[..., None] for half in np.split(sums, 2))
    chance = early.std(-1) * late.std(-1) / np.sqrt(sums.shape[-1])
    least = _LEAST_SPREAD * np.abs(np.nan_to_num(exponents, neginf=0)).max(1, keepdims=True)
    return ~((early * late).mean(-1) > np.maximum(_SIGNIFICANT * chance, least**2)).any(1)


def estimate(run: Run) -> Estimate:
    sums, apart = run.sums, (run.escapes == 0)[:, None]
    # A singular Jacobian has an exponent of −∞.
    with np.errstate(invalid="ignore", divide="ignore"):
        totals = sums.sum(-1, keepdims=True)
        exponents, means = _rates(totals.sum(0))[..., 0], _rates(totals)[..., 0]
        early, late = (half.mean(0) for half in np.split(means, 2))
        errors = np.hypot(
            np.fmax(standard_error(means), apart * _scatter(_rates(sums.sum(0)))), (early - late) / 2
        )
        # What chance gives shows in the changes from batch to batch, and in those between independent walkers.
        chance = np.sqrt((np.diff(means, axis=0) ** 2).mean(0) / (2 * BATCHES))
        between = np.sqrt((_scatter(_rates(sums)) ** 2).mean(0) / BATCHES)
        chance = np.where(apart, np.fmin(chance, between), chance)
        # In chaos a taper only wastes steps.
        smooth, bars = _tapered(sums)
        better = apart & (bars < errors / 2)
        exponents, errors = np.where(better, smooth, exponents), np.where(better, bars, errors)
        resolution = _RESOLUTION / sums[:, :, -1:].sum(0).mean(-1)
        return Estimate(exponents, errors, errors > _SYSTEMATIC * chance, _mixed(sums, exponents), resolution)
