"""Lyapunov exponents, by QR along many trajectories at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import count, is_traced, random_key, warn
from .._display import Tabulated, progress_bar
from .._numerics import linalg as la
from .._numerics.compiling import kernel
from .._numerics.random import bits
from .._numerics.threads import alongside, heed
from ..systems.flow import Flow, check_flow
from ..systems.map import Map, check_system, unit_box
from ..systems.noise import Noise, as_noise, noise_list
from ..systems.remainders import hint_at_remainders
from ..systems.structure import thread_safe
from ..systems.walkers import JITTER, Clock, Step, leg
from .diffusion import Diffusion
from .population import lost_all, random_start, stride_for
from .result import BATCHES, standard_error

# For a map and for a flow: the most walkers in each of two populations, and the least steps of each.
_WALKERS, _LEAST_STEPS = {Map: 2048, Flow: 256}, {Map: 2**10, Flow: 2**14}
_FEWEST_WALKERS, _DEFAULT_STEPS = 32, 2**24
# Walkers keep exponents of their own if these are correlated between the halves of the run beyond this many
# standard errors, and spread by this share of the largest exponent.
_SIGNIFICANT, _LEAST_SPREAD = 6.0, 0.02


@dataclass(frozen=True, repr=False, eq=False)
class LyapunovExponents(Tabulated):
    """The result of `lyapunov_exponents`. For a list of noises each field has a first axis along it."""

    exponents: np.ndarray
    """All d, the largest first: per step of a map, and per unit of time of a flow."""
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
            (f"noise {k}" if self.exponents.ndim > 1 else "exponents", text) for k, text in enumerate(texts)
        ]
        return [*rows, ("converged", "yes" if self.converged.all() else "no")]


def _stretch(step: Step, rows: Array, sums: Array) -> tuple[Array, Array]:
    """Each walker carries an orthonormal frame, and sums the logarithms of its stretches, and its steps."""
    assert step.jacobians is not None
    dim, frame = len(step.after), rows.reshape(step.jacobians.shape)
    counted = step.started & jnp.isfinite(step.jacobians).all((0, 1))
    reduced = la.triangularize(
        jnp.concatenate([la.matmul(step.jacobians, frame), la.identity_like(frame)], 1), dim
    )
    gains = jnp.concatenate([jnp.log(jnp.abs(la.diagonal(reduced))), jnp.ones_like(sums[:1])])
    frame = jnp.where(counted, la.transpose(reduced[:, dim:]), frame)
    return frame.reshape(rows.shape), sums + jnp.where(counted, gains, 0.0)


@kernel(hot=True)
def _advance(
    system: Map | Flow,
    noises: Noise,
    states: Float[Array, "levels rows n"],
    stream: int,
    clock: Clock,
    legs: int,
    stride: int,
) -> tuple[Array, ...]:
    """For each noise: the walkers with their frames, each one's sums, and the escapes."""

    def run(noise: Noise, state: Array) -> tuple[Array, ...]:
        def turn(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            state, sums, escapes = carry
            now = clock.after(k * stride)
            state, sums, lost = leg(system, noise, state, bits(stream, k), stride, now, _stretch, sums, True)
            return state, sums, escapes + lost

        sums = jnp.zeros((system.dim + 1, state.shape[1]))
        return jax.lax.fori_loop(0, legs, turn, (state, sums, jnp.zeros((), int)))

    return jax.vmap(run)(noises, states)


def _population(
    system: Map | Flow,
    noises: Noise,
    levels: int,
    key: Array,
    walkers: int,
    steps: int,
    clock: Clock,
    report: Callable[[], Any],
) -> np.ndarray:
    """The sums, of shape (batches, levels, d + 1, walkers), with time in place of steps."""
    (x, stream), dim = random_start(system, key, walkers), system.dim
    # Oblique, because an axis may be exactly a contracting direction.
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0].reshape(-1, 1)
    states = np.tile(np.concatenate([x, np.tile(frame, walkers)]), (levels, 1, 1))
    length, stride, batches = math.ceil(steps / BATCHES), 1, []
    # A third of the run is not counted.
    for batch in range(-BATCHES // 2, BATCHES):
        legs = math.ceil(length / stride)
        states, sums, escapes = jax.device_get(
            _advance(system, noises, states, stream + batch % 2**32, clock, legs, stride)
        )
        if np.isnan(states[:, 0, 0]).any():
            raise lost_all(walkers)
        clock = clock.after(legs * stride)
        if batch < 0:
            stride = stride_for(((escapes + 1) / (sums[:, -1].sum(1) + 1)).max(), min(length, walkers) // 8)
        else:
            batches.append(sums * np.append(np.ones(dim), clock.step)[:, None])
        report()
    return np.stack(batches)


def _estimate(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    totals = sums.sum(-1)
    means = totals[..., :-1] / totals[..., -1:]
    early, late = (half.mean(0) for half in np.split(means, 2))
    error = np.hypot(standard_error(means), (early - late) / 2)
    return totals[..., :-1].sum(0) / totals[..., -1:].sum(0), error


def _mixed(sums: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    early, late = (
        part[:, :-1] / part[:, -1:] - exponents[..., None] for part in (h.sum(0) for h in np.split(sums, 2))
    )
    chance = early.std(-1) * late.std(-1) / np.sqrt(sums.shape[-1])
    least = _LEAST_SPREAD * np.abs(np.nan_to_num(exponents, neginf=0)).max(1, keepdims=True)
    return ~((early * late).mean(-1) > np.maximum(_SIGNIFICANT * chance, least**2)).any(1)


def _spectra(
    system: Map | Flow, noises: list[Noise], key: Array, steps: int, walkers: int, progress: bool | None
) -> tuple[np.ndarray, ...]:
    """Two populations run side by side. For a flow the second takes steps twice as long, and only checks the first."""
    keys, clocks = jax.random.split(key, 3), [Clock()] * 2
    if isinstance(system, Flow):
        pilot = Diffusion(
            system, max(noises, key=lambda noise: np.trace(noise(unit_box(system)[0]))), None, keys[2], 256
        )
        pilot.choose_step()
        pilot.use(2 * pilot.step)
        clocks = [Clock(pilot.step / 2, 2 * pilot.per_period), Clock(pilot.step, pilot.per_period)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *noises)
    run = partial(_population, system, stacked, len(noises))
    threads = system.dim <= la.UNROLLED and thread_safe(system, noises[0])
    with (
        progress_bar(progress, "exponents", 3 * BATCHES // 2, "block") as bar,
        alongside(int(threads)) as start,
    ):
        other = start(partial(run, keys[1], walkers, steps, clocks[1], heed))
        sums, second = run(keys[0], walkers, steps, clocks[0], bar.update), other.result()
    # A singular Jacobian has an exponent of −∞.
    with np.errstate(invalid="ignore", divide="ignore"):
        sums = sums if isinstance(system, Flow) else np.concatenate([sums, second], -1)
        exponents, errors = _estimate(sums)
        if isinstance(system, Flow):
            errors = np.hypot(errors, exponents - _estimate(second)[0])
        order = np.argsort(-exponents, 1)
        errors = np.where(np.isneginf(exponents), 0.0, errors + JITTER * (1 + np.abs(exponents)))
        return (
            np.take_along_axis(exponents, order, 1),
            np.take_along_axis(errors, order, 1),
            _mixed(sums, exponents),
        )


def lyapunov_exponents(
    system: Map | Flow,
    noise: Any = 0.0,
    steps: int = _DEFAULT_STEPS,
    key: Any = 0,
    *,
    walkers: int | None = None,
    progress: bool | None = None,
) -> LyapunovExponents:
    """The whole Lyapunov spectrum of a map or a flow, with or without noise, and its errors.

    Two trajectories feel the same kicks. One that escapes restarts from a survivor, frame and all. So the
    stretching is averaged over ρ, the density of those that have not escaped *yet*, and in one dimension the
    exponent is the average of ln|f′| that `solve` gives. If the walkers keep exponents of their own, as on
    separate attractors, a `ConvergenceWarning` says so.

    Args:
        system: A `Map` or a `Flow`.
        noise: Δ, which may be 0; or a list of noises as in `sweep`, which run as one program under `vmap`.
        steps: Counted steps over all walkers, for each noise. Half as many again come first, and are not counted.
        key: A JAX key or an integer seed.
        walkers: Trajectories run side by side: by default up to 4096 for a map and 512 for a flow. A GPU wants more.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.

    Examples:
        >>> jp.lyapunov_exponents(jp.henon(), 0, 10**6).exponents.round(2).tolist()
        [0.42, -1.62]
    """
    kind = Flow if isinstance(system, Flow) else Map
    if isinstance(system, Flow):
        check_flow(system, None, needed=False)
    else:
        hint_at_remainders(check_system(system))
    steps, key, listed = count("steps", steps), random_key(key), noise_list(noise, system.dim)
    noises = [as_noise(item, system, zero_allowed=True) for item in listed or [noise]]
    if is_traced((system, noises)):
        raise ValueError(
            "system and noise must be concrete in lyapunov_exponents. For derivatives, average over a refit."
        )
    most = 1 << (steps // (2 * _LEAST_STEPS[kind]) or 1).bit_length() - 1
    walkers = (
        count("walkers", walkers, least=4) // 2
        if walkers is not None
        else int(np.clip(most, _FEWEST_WALKERS, _WALKERS[kind]))
    )
    # Functions cannot be stacked.
    groups = (
        [[Noise(n.matrix, None) for n in noises]]
        if not any(n.function for n in noises)
        else [[n] for n in noises]
    )
    parts = [
        _spectra(system, group, key, math.ceil(steps / (2 * walkers)), walkers, progress) for group in groups
    ]
    fields = [np.concatenate(field) for field in zip(*parts, strict=True)]
    if not fields[2].all():
        warn(
            f"At {(~fields[2]).sum()} of {len(noises)} noise levels the walkers keep exponents of their own, so the "
            "result mixes separate attractors or regions in arbitrary shares. Give each its own domain, or raise steps."
        )
    return LyapunovExponents(*(field if listed else field[0] for field in fields))
