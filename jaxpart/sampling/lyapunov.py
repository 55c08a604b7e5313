"""Lyapunov exponents, by QR along many trajectories at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import count, is_traced, random_key, warn
from .._display import Tabulated, progress_bar
from .._numerics import linalg as la
from .._numerics.batches import fetching_loop
from .._numerics.compiling import kernel
from .._numerics.random import bits, normal
from .._numerics.threads import alongside
from ..systems.flow import Flow, check_flow
from ..systems.map import Map, check_system, lift, region_of, unit_box
from ..systems.noise import Noise, as_noise, noise_list
from ..systems.region import make_region
from ..systems.remainders import hint_at_remainders
from ..systems.structure import thread_safe
from .diffusion import Diffusion, stays, stochastic_step
from .result import BATCHES, standard_error
from .walkers import first_states, first_stream, kicked, lost_all, restart, stride_for

# For a map and for a flow: the most walkers in each of two populations, and the least steps of each.
_WALKERS, _LEAST_STEPS = {Map: 2048, Flow: 256}, {Map: 2**10, Flow: 2**14}
_FEWEST_WALKERS, _DEFAULT_STEPS = 32, 2**24
# In half-widths of the domain. Without it the copies of a survivor would never part, and x → 2x would end on zero.
_JITTER = 1e-13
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


class Clock(NamedTuple):
    """A map has steps of 1."""

    step: float = 1.0
    per_period: int = 1


def _step(
    system: Map | Flow, noise: Noise, t: Array, h: Array, kicks: Array, x: Array
) -> tuple[Array, tuple[Array, Array]]:
    """The next state before it is wrapped; then that state wrapped, and whether it is inside."""
    if isinstance(system, Flow):
        image = stochastic_step(system, noise, x, kicks, t, h)
        return image, (
            make_region(system.domain, system.periodic).wrap(image),
            stays(system, noise, image, h),
        )
    image, region = kicked(noise, x, lift(system, x), kicks[0]), region_of(system)
    x = region.wrap(image + _JITTER * unit_box(system)[1] * kicks[0])
    return image, (x, region.inside(x))


def _run(
    system: Map | Flow,
    noise: Noise,
    state: Array,
    stream: Array,
    clock: Clock,
    first: Array,
    legs: Array,
    stride: Array,
) -> tuple[Array, Array, Array]:
    dim, walkers = system.dim, state.shape[1]
    shape, middle = (1 + isinstance(system, Flow), dim, walkers), unit_box(system)[0][:, None]

    def leg(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        def step(j: Array, kicks: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, frame, alive, sums = carry
            t = (first + k * stride + j) % clock.per_period * clock.step
            one = jax.jacfwd(partial(_step, system, noise, t, clock.step), 1, has_aux=True)
            jacobian, (x, inside) = jax.vmap(one, -1, -1)(kicks, jnp.where(alive, x, middle))
            counted = alive & jnp.isfinite(jacobian).all((0, 1))
            reduced = la.triangularize(
                jnp.concatenate([la.matmul(jacobian, frame), la.identity_like(frame)], 1), dim
            )
            gains = jnp.concatenate([jnp.log(jnp.abs(la.diagonal(reduced))), jnp.ones((1, walkers))])
            frame = jnp.where(counted, la.transpose(reduced[:, dim:]), frame)
            return x, frame, alive & inside, sums + jnp.where(counted, gains, 0.0)

        (state, sums, escapes), draw = carry, bits(stream, k)
        start = state[:dim], state[dim:].reshape(dim, dim, walkers), ~jnp.isnan(state[0]), sums
        x, frame, alive, sums = fetching_loop(stride, lambda j: normal(bits(draw, 1 + j), shape), step, start)
        return (
            restart(jnp.concatenate([x, frame.reshape(-1, walkers)]), ~alive, draw),
            sums,
            escapes + (~alive).sum(),
        )

    return jax.lax.fori_loop(0, legs, leg, (state, jnp.zeros((dim + 1, walkers)), jnp.zeros((), int)))


@kernel(hot=True)
def _advance(
    system: Map | Flow, noises: Noise, states: Float[Array, "levels rows n"], *shared: Any
) -> tuple[Array, ...]:
    """For each noise: the walkers with their frames, each one's sums of ln stretch and of steps, and the escapes."""
    return jax.vmap(lambda noise, state: _run(system, noise, state, *shared))(noises, states)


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
    (start_key, stream_key), dim, done = jax.random.split(key), system.dim, 0
    # Oblique, because an axis may be exactly a contracting direction.
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0].reshape(-1, 1)
    states = np.tile(
        np.concatenate([first_states(system, start_key, walkers), np.tile(frame, walkers)]), (levels, 1, 1)
    )
    stream, length, stride, batches = first_stream(stream_key), math.ceil(steps / BATCHES), 1, []
    # A third of the run is not counted.
    for batch in range(-BATCHES // 2, BATCHES):
        legs = math.ceil(length / stride)
        states, sums, escapes = jax.device_get(
            _advance(system, noises, states, stream + batch % 2**32, clock, done, legs, stride)
        )
        if np.isnan(states[:, 0, 0]).any():
            raise lost_all(walkers)
        done += legs * stride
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
        alongside(threads) as (start, check),
    ):
        other = start(partial(run, keys[1], walkers, steps, clocks[1], check))
        sums, second = run(keys[0], walkers, steps, clocks[0], bar.update), other.result()
    # A singular Jacobian has an exponent of −∞.
    with np.errstate(invalid="ignore", divide="ignore"):
        sums = sums if isinstance(system, Flow) else np.concatenate([sums, second], -1)
        exponents, errors = _estimate(sums)
        if isinstance(system, Flow):
            errors = np.hypot(errors, exponents - _estimate(second)[0])
        order = np.argsort(-exponents, 1)
        errors = np.where(np.isneginf(exponents), 0.0, errors + _JITTER * (1 + np.abs(exponents)))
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
