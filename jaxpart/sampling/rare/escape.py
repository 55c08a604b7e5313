"""The entry point, its arguments and its result."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..._checks import count, fraction, is_traced, random_key, warn
from ..._display import Tabulated, progress_bar
from ..._numerics.derivatives import ravel_floats
from ...systems.map import Map, check_map
from ...systems.noise import as_noise, noise_at, noise_list
from ...systems.problem import Problem
from ...systems.remainders import hint_at_remainders
from ...systems.system import region_of
from ..mixing import glimpse, mixing_doubt
from ..population import Population
from .estimate import Runs, estimate

_WALKERS, _BURN_IN, _BATCHES, _BATCH_STEPS = 2048, 2000, 32, 32
# Most short periods divide this, so the sample of ρ has all the phases of a cycle alike.
_POOL_STEPS = 240
_SHOWN_PATHS = 256
# Noise whose correlations have an eigenvalue below this is singular.
_SINGULAR = 1e-9


@dataclass(frozen=True, repr=False, eq=False)
class RareEscape(Tabulated):
    """The result of `rare_escape`. For a list of noises, every field has a first axis with one entry for each."""

    log_escape_rate: Any
    """ln γ, which is finite however small γ is."""
    log_escape_rate_error: Any
    """One standard error, which is also the relative error of γ. It includes that of the paths' length."""
    converged: Any
    """Whether that error met `tol`, and every check passed."""
    gradient: Any
    """Of ln γ, in the form of the map's `params`. It misses the motion of a jump in the map."""
    gradient_error: Any
    """Its standard error, in the same form."""
    paths: np.ndarray
    """Typical escapes, of shape (n, T, d). The last point of each has left the domain."""
    noise: Any
    """Δ as it was given if that was a number, and otherwise the mean variance over ρ."""

    @property
    def escape_rate(self) -> Any:
        """γ, per step. It is zero below about 1e-308."""
        return np.exp(self.log_escape_rate)

    def _rows(self) -> list[tuple[str, str]]:
        return [*rate_rows(vars(self)), ("path length", str(self.paths.shape[-2]))]


def rate_rows(fields: dict[str, Any]) -> list[tuple[str, str]]:
    """One for each noise, from the fields of a `RareEscape`."""
    names = "noise", "log_escape_rate", "log_escape_rate_error", "converged"
    return [
        (
            f"noise {noise:g}",
            f"γ = {np.exp(log):.3g}, ln γ = {log:.3f} ± {error:.3f}" + ", not converged" * (not good),
        )
        for noise, log, error, good in zip(*(np.atleast_1d(fields[name]) for name in names), strict=True)
    ]


def _levels(system: Map, noise: Any) -> tuple[Problem, np.ndarray, bool]:
    """The problem at the weakest noise, each noise as a multiple of that, and whether a list was given."""
    if is_traced((system, noise)):
        raise ValueError("system and noise must be concrete in rare_escape. Its result has the gradient.")
    listed = noise_list(noise, system.dim)
    noises = [as_noise(item, system) for item in ([noise] if listed is None else listed)]
    probes = np.random.default_rng(0).uniform(*system.domain, size=(512, system.dim))
    values = np.stack([noise_at(item, probes) for item in noises])
    sizes = np.einsum("knii->k", values)
    scales, weakest = sizes / sizes.min(), values[sizes.argmin()]
    if not np.allclose(values / scales[:, None, None, None], weakest, 1e-9, 0):
        raise ValueError(
            "noise lists covariances of different shapes. One run serves multiples of one; call it for each."
        )
    sigmas = np.sqrt(np.einsum("nii->ni", weakest))
    if (
        not sigmas.all()
        or np.linalg.eigvalsh(weakest / sigmas[:, None] / sigmas[..., None]).min() < _SINGULAR
    ):
        raise ValueError(
            "noise is singular, so a path has no density for rare_escape to sample. Add a little noise in every "
            "direction, such as a hundredth of the largest variance, or use solve in one or two dimensions."
        )
    return Problem(system, noises[sizes.argmin()]), scales, listed is not None


def _sample_of_density(problem: Problem, key: jax.Array) -> tuple[np.ndarray, bool]:
    """Points of ρ, and whether the walkers that found them had mixed."""
    walkers, region = Population(*problem, key, _WALKERS, (1,) * problem.dim, int), region_of(problem.system)

    def after(steps: int) -> np.ndarray:
        walkers.run(steps, 1)
        return np.asarray(walkers.x).T

    after(_BURN_IN)
    walkers.verify()
    first, track = glimpse([walkers], region), [after(_BATCH_STEPS) for _ in range(_BATCHES)]
    mixed = not mixing_doubt(first, track, glimpse([walkers], region), region)
    return np.concatenate([after(1)[::4] for _ in range(_POOL_STEPS)]), mixed


def _some_paths(rng: np.random.Generator, paths: np.ndarray, shares: np.ndarray) -> np.ndarray:
    runs = rng.choice(len(shares), _SHOWN_PATHS, p=np.nan_to_num(shares, nan=1 / len(shares)))
    return paths[runs, rng.integers(0, paths.shape[1], _SHOWN_PATHS)]


def rare_escape(
    system: Map,
    noise: Any,
    tol: float = 0.1,
    key: Any = 0,
    *,
    paths: int = 1024,
    max_length: int = 400,
    progress: bool | None = None,
) -> RareEscape:
    """γ, its gradient and the way out, where escape is far too rare to simulate. It works in any dimension.

    Escape paths are drawn at a strong noise, and carried down to the given one by reweighting and Hamiltonian
    Monte Carlo. Independent runs give the error bar, and the paths are lengthened until γ stops changing. If the
    result is doubtful, `converged` is False and a `ConvergenceWarning` names the cause.

    Args:
        system: The map. Its domain must hold one attractor.
        noise: Δ, in any of the forms that `solve` takes but not singular; or a list of multiples of one noise,
            which one run serves. As in `sweep`, give d variances as their `np.diag`.
        tol: The standard error wanted in ln γ.
        key: A JAX key or an integer seed.
        paths: The paths in each run. More give a smaller error at the cap on the work, and suit a GPU.
        max_length: The most steps in a path.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.

    Examples:
        >>> rare = jp.rare_escape(jp.Map(lambda x, p: x / 2, domain=(-1, 1)), 0.01)
        >>> f"{rare.log_escape_rate:.0f}", rare.converged
        ('-40', True)
    """
    problem, scales, listed = _levels(check_map(system, "rare_escape"), noise)
    tol, size, max_length = fraction("tol", tol), count("paths", paths, 8), count("max_length", max_length, 4)
    if region_of(system).closed:
        raise ValueError(
            "system is periodic in every axis and has no hole, so nothing escapes. Give it holes."
        )
    hint_at_remainders(system)
    keys, (levels, order) = jax.random.split(random_key(key)), np.unique(-scales, return_inverse=True)
    pool, mixed = _sample_of_density(problem, keys[0])
    with progress_bar(progress, "paths", unit="run") as bar:
        seed = int(jax.random.bits(keys[1], (), np.uint64)) >> 2
        readings, (log_chance, error, weights), doubts = estimate(
            Runs(problem, -levels, pool, size, seed, bar.update), tol, max_length
        )
    if not mixed:
        doubts = [
            "the domain holds separate attractors, or trajectories mix very slowly, and the paths may not start "
            "from the longest-lived one. Give each its own domain, or use solve"
        ] * len(doubts)

    # γ = −ln(1 − chance), which differs from the chance only where escape is common.
    chance = np.clip(np.exp(log_chance), 1e-300, 1 - 1e-16)
    ratio = -np.log1p(-chance) / chance
    stretch, rng = 1 / ((1 - chance) * ratio), np.random.default_rng(seed)
    gradient = np.einsum("rl,rlp->lp", weights, readings.gradient)
    spread = np.sqrt(np.einsum("rl,rlp->lp", weights**2, (readings.gradient - gradient) ** 2))
    shown = np.stack(
        [
            _some_paths(rng, *level)
            for level in zip(
                readings.paths[..., -readings.shortest.min() :, :].swapaxes(0, 1), weights.T, strict=True
            )
        ]
    )
    unit = np.einsum("nii->", noise_at(problem.noise, pool[:512])) / (512 * system.dim)
    unravel, index = ravel_floats(system.params)[1], order if listed else order[0]

    def as_params(rows: np.ndarray) -> Any:
        return jax.tree.map(lambda *leaves: np.stack(leaves)[index], *map(unravel, stretch[:, None] * rows))

    result = RareEscape(
        (log_chance + np.log(ratio))[index],
        (stretch * error)[index],
        np.array([not doubt for doubt in doubts])[index],
        as_params(gradient),
        as_params(spread),
        shown[index],
        (-levels * unit)[index],
    )
    if failed := [level for level, doubt in enumerate(doubts) if doubt]:
        where = (
            f"At {len(failed)} of {len(doubts)} noise levels, ln γ"
            if listed
            else f"ln γ = {result.log_escape_rate:.3f}"
        )
        warn(f"{where} did not converge: {doubts[failed[-1]]}.")
    return result if listed else dataclasses.replace(result, converged=bool(result.converged))
