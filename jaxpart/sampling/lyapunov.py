"""Lyapunov exponents, by QR along many trajectories at once.

A flow is run at the time steps h and 2h. If its noise depends on x the error is of first order in h, and Richardson's
extrapolation 2λ(h) − λ(2h) removes it.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .. import _checks
from .._display import Tabulated, progress_bar
from .._numerics.linalg import UNROLLED
from .._numerics.threads import alongside, heed
from ..systems.crossing import SLIDES
from ..systems.flow import Flow, check_flow
from ..systems.jumps import HIDDEN, hides_jumps
from ..systems.map import Map
from ..systems.noise import Noise, as_noise, noise_list
from ..systems.remainders import hint_at_remainders
from ..systems.seals import with_seals
from ..systems.stepping import noise_stretching, warn_of_noise_jumps
from ..systems.structure import thread_safe
from ..systems.system import check_any_system, unit_box
from ..systems.walkers import JITTER, Clock
from .diffusion import Diffusion
from .population import check_start, walkers_for
from .stretching import Estimate, Frames, estimate, joined

# For a map and for a flow: the most walkers in each of two populations, and the least steps of each.
_WALKERS, _LEAST_STEPS = {Map: 2048, Flow: 256}, {Map: 2**10, Flow: 2**14}
_FEWEST_WALKERS, _DEFAULT_STEPS = 32, 2**24
# Above this many numbers in a frame, the default steps are fewer in proportion, down to the second number.
_LARGE_FRAME, _FEWEST_STEPS = 64, 2**20
# Estimates that drift are followed by further runs of these lengths, on this share of the walkers if none escapes.
_LONGER, _KEPT = (4, 8, 16, 32), 8
# Those end once the errors are within the first share. A systematic error beyond the second is warned of.
_GOOD, _POOR = 0.003, 0.01
# In one step the kicks stretch a displacement by this variance, on average. The run is so many times longer for that.
_STRETCH_PER_STEP, _MORE_STEPS = 0.025, 4
# The step is too long if doubling it moves an exponent by this share, and by this many standard errors more.
_STEP_MATTERS, _BY_CHANCE = 0.04, 3.0

_DOUBTS = (
    "the noise carries walkers to and fro across a jump of the drift, and then the exponents depend on how sharp "
    "the jump is. These are for one that is wider than the kicks. Round it off, as with tanh(x / width).",
    "the walkers keep exponents of their own, so the result mixes separate attractors, or an attractor and a long "
    "transient, in arbitrary shares. Pick one with start, or raise steps.",
    "the exponents still drift, so the run is too short for a transient or for a slow cycle. Raise steps, lower "
    "walkers, or give a start on the attractor.",
    "the exponents depend on the time step, as where the noise vanishes like a square root at a face that walkers "
    "come near. Keep the domain away from that face, or change to a variable in which the noise is constant.",
)


@dataclass(frozen=True, repr=False, eq=False)
class LyapunovExponents(Tabulated):
    """The result of `lyapunov_exponents`. For a list of noises each field has a first axis along it."""

    exponents: np.ndarray
    """All d or the first `count`, the largest first: per step of a map, and per unit of time of a flow."""
    errors: np.ndarray
    """One standard error, joined with the drift during the run and for a flow with the error of its time step."""
    converged: np.ndarray
    """False where a warning was issued."""

    def _rows(self) -> list[tuple[str, str]]:
        pairs = zip(np.atleast_2d(self.exponents), np.atleast_2d(self.errors), strict=True)
        texts = [
            ", ".join(f"{value:.5f} ± {error:.0e}" for value, error in zip(*pair, strict=True))
            for pair in pairs
        ]
        rows = [
            (f"at noise[{k}]" if self.exponents.ndim > 1 else "exponents", text)
            for k, text in enumerate(texts)
        ]
        return [*rows, ("converged", "yes" if self.converged.all() else "no")]


class _Timing(NamedTuple):
    clocks: tuple[Clock, Clock] = Clock(), Clock()
    """Of the two populations. For a flow the second takes steps twice as long."""
    stretching: float = 0.0
    """The mean `noise_stretching` of a flow."""


def _mean_stretching(flow: Flow, noise: Noise, x: np.ndarray) -> float:
    # Walkers may have collapsed onto a point where the noise is zero. A jitter lifts them off it, as in the run.
    elsewhere = np.random.default_rng(0).uniform(*flow.domain, x.shape)
    rates = np.asarray(noise_stretching(noise, x + JITTER * (elsewhere - x)))
    # Beside a face where the noise vanishes the rate has no bound.
    return float(np.minimum(rates, np.quantile(rates, 0.95)).mean())


def _timing(flow: Flow, noises: list[Noise], key: Array, start: Any) -> _Timing:
    """A step that resolves the drift, and the stretching by the noise."""
    strongest = max(noises, key=lambda noise: np.trace(noise(unit_box(flow)[0])))
    pilot = Diffusion(flow, strongest, None, key, 256, start)
    pilot.choose_step()
    step = pilot.step
    stretching = _mean_stretching(flow, strongest, pilot.state[: flow.dim].T) if strongest.function else 0.0
    if stretching * step > _STRETCH_PER_STEP:
        step = _STRETCH_PER_STEP / stretching
    pilot.use(2 * step)
    fine = Clock(pilot.step / 2, 2 * pilot.per_period)
    coarse = Clock(pilot.step, pilot.per_period)
    return _Timing((fine, coarse), stretching)


def _at_zero_step(fine: Estimate, coarse: Estimate, stretching: float) -> tuple[np.ndarray, ...]:
    """The exponents, their errors, and for each noise whether the step was too long."""
    change = fine.exponents - coarse.exponents
    if not stretching:
        return fine.exponents, np.hypot(fine.errors, change), np.zeros(len(change), bool)
    scatter = np.hypot(2 * fine.errors, coarse.errors)
    # An exponent near zero is a difference between larger rates.
    size = np.maximum(np.abs(fine.exponents).max(1, keepdims=True), stretching / 2)
    too_long = np.abs(change) > _STEP_MATTERS * size + _BY_CHANCE * np.hypot(fine.errors, coarse.errors)
    return fine.exponents + np.nan_to_num(change), np.hypot(scatter, change / 2), too_long.any(1)


def _spectra(
    system: Map | Flow,
    noises: list[Noise],
    pair: list[Frames],
    stretching: float,
    steps: int,
    patient: bool,
    progress: bool | None,
) -> tuple[np.ndarray, ...]:
    """The exponents, their errors, and which of the doubts hold. If `patient`, it waits out a drift."""
    threads, flow = system.dim <= UNROLLED and thread_safe(system, noises[0]), isinstance(system, Flow)
    with progress_bar(progress, "exponents", unit="block") as bar, alongside(int(threads)) as begin:
        for factor in (1, *_LONGER) if patient else (1,):
            other = begin(partial(pair[1].run, factor * steps, factor > 1, lambda _: heed()))
            runs = pair[0].run(factor * steps, factor > 1, bar.update), other.result()
            both = joined(*runs)
            if both.slides.any():
                raise ValueError(SLIDES.replace("flow", "system", 1))
            results = [estimate(run) for run in (runs if flow else [both])]
            unfinished = any((r.worse_than(_GOOD) & (r.systematic | (factor > 1))).any() for r in results)
            if not unfinished or (both.escapes.any() and factor > 1):
                break
            if factor == 1 and not both.escapes.any():
                for frames in pair:
                    frames.states = frames.states[
                        ..., :: min(_KEPT, frames.states.shape[2] // _FEWEST_WALKERS) or 1
                    ]
    pair[0].verify()
    result = results[0]
    with np.errstate(invalid="ignore"):
        exponents, errors, too_long = _at_zero_step(result, results[-1], stretching)
        errors = np.where(np.isneginf(exponents), 0.0, errors + JITTER * (1 + np.abs(exponents)))
    drifts = (result.worse_than(_POOR) & result.systematic).any(1)
    doubts = np.stack([both.shakes > 0, ~result.mixed, drifts, too_long], 1)
    order = np.argsort(-exponents, 1)
    return np.take_along_axis(exponents, order, 1), np.take_along_axis(errors, order, 1), doubts


def lyapunov_exponents(
    system: Map | Flow,
    noise: Any = 0.0,
    steps: int | None = None,
    key: Any = 0,
    *,
    walkers: int | None = None,
    progress: bool | None = None,
    count: int | None = None,
    start: Any = None,
) -> LyapunovExponents:
    """The Lyapunov spectrum of a map or a flow, with or without noise, and its errors.

    Two trajectories feel the same kicks. One that escapes restarts from a survivor, frame and all. So the
    stretching is averaged over ρ, the density of those that have not escaped *yet*, and in one dimension the
    exponent is the average of ln|f′| that `solve` gives. If the walkers keep exponents of their own, as on
    separate attractors, or the exponents still drift, a `ConvergenceWarning` says so.

    The drift of a flow may jump, as in a relay. One that slides along its jump is refused.

    Args:
        system: A `Map` or a `Flow`.
        noise: Δ, which may be 0; or a list of noises as in `sweep`, which run as one program under `vmap`.
        steps: Counted steps over all walkers, for each noise. Half as many again come first, and are not counted.
            By default 2²⁴, or fewer in many dimensions, or four times as many for a flow whose noise depends on x;
            and then longer runs while a transient or a slow cycle lasts.
        key: A JAX key or an integer seed.
        walkers: Trajectories run side by side: by default up to 4096 for a map and 512 for a flow, or eight times
            as many on a GPU.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.
        count: How many of the largest exponents are wanted; by default all. No Jacobian is formed.
        start: A point of shape (d,), or n of them, from which the walkers set out. It picks the attractor.

    Examples:
        >>> jp.lyapunov_exponents(jp.henon(), 0, 10**6).exponents.round(2).tolist()
        [0.42, -1.62]
    """
    kind = Flow if isinstance(system, Flow) else Map
    if isinstance(system, Flow):
        check_flow(system, None)
    else:
        hint_at_remainders(check_any_system(system))
    key, listed, start = _checks.random_key(key), noise_list(noise, system.dim), check_start(start, system)
    noises = [as_noise(item, system, zero_allowed=True) for item in listed or [noise]]
    if _checks.is_traced((system, noises)):
        raise ValueError(
            "system and noise must be concrete in lyapunov_exponents. For derivatives, average over a refit."
        )
    if (count := system.dim if count is None else _checks.count("count", count)) > system.dim:
        raise ValueError(f"count is {count}, and system has only {system.dim} exponents. Lower it.")
    default = int(
        np.clip(_DEFAULT_STEPS * _LARGE_FRAME / (system.dim * count), _FEWEST_STEPS, _DEFAULT_STEPS)
    )
    total = default if steps is None else _checks.count("steps", steps)
    if walkers is None:
        walkers = walkers_for(total, 2 * _LEAST_STEPS[kind], _FEWEST_WALKERS, _WALKERS[kind])
    else:
        walkers = _checks.count("walkers", walkers, least=4) // 2
    # Functions cannot be stacked.
    constant, diagonal = not any(n.function for n in noises), all(n.diagonal for n in noises)
    groups = (
        [[Noise(n.matrix, None, diagonal=diagonal) for n in noises]] if constant else [[n] for n in noises]
    )
    keys, parts = jax.random.split(key, 3), []
    for group in groups:
        sealed = with_seals(system, group[0]) if isinstance(system, Flow) else system
        if isinstance(sealed, Flow):
            warn_of_noise_jumps(sealed, group[0])
        clocks, stretching = _timing(sealed, group, keys[2], start) if isinstance(sealed, Flow) else _Timing()
        pair = [Frames(sealed, group, keys[k], walkers, count, start, clocks[k]) for k in (0, 1)]
        length = math.ceil(total / (2 * walkers))
        if stretching and steps is None:
            length *= _MORE_STEPS
        parts.append(_spectra(sealed, group, pair, stretching, length, steps is None, progress))
    exponents, errors, doubts = (np.concatenate(field) for field in zip(*parts, strict=True))
    if doubts.any():
        _checks.warn(
            f"At {doubts.any(1).sum()} of {len(noises)} noise levels {_DOUBTS[np.argmax(doubts.any(0))]}"
        )
    converged = ~doubts.any(1)
    if isinstance(system, Flow) and hides_jumps(system):
        _checks.warn(HIDDEN)
        converged = np.zeros_like(converged)
    fields: Any = exponents, errors, converged
    return LyapunovExponents(*(field if listed else field[0] for field in fields))
