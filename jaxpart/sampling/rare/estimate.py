"""Independent runs, on ever longer paths, until the error bar meets `tol`."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from ..._numerics.threads import side_by_side
from ...systems.noise import noise_at
from ...systems.problem import Problem
from ...systems.structure import thread_safe
from ...systems.system import region_of
from .cooling import Reading, cooled, first_cloud, read, surviving

# Paths up to the first length have arrays of one shape, and so share their compiled code.
_FIRST_LENGTH, _LENGTHENING = 18, 1.5
_RUNS_PER_ROUND, _LEAST_RUNS = 4, 8
_LIBRARY = 8192
# The strong noise is the first, in steps of this factor, at which no more than this share of the paths survive.
_WARMING, _SURVIVING = 1.3, 0.97
# But its σ stays below these shares of a straight axis and of a circle.
_WIDEST, _WIDEST_ROUND = 2.0, 0.1
_LEAST_SURVIVAL, _MOST_STAGES = 0.02, 20_000
# Two lengths differ if they are this many standard errors apart. This share of their gap counts as error.
_SIGNIFICANT, _LENGTH_SHARE = 2.5, 0.4
# While runs are cheap, the error is taken this far below `tol`.
_MARGIN = 0.5
# In gradients of one coordinate of one step, for each path of a run. On two cores, most of a minute, and four.
_CHEAP, _MOST_WORK = 2e6, 1e7
# A run has collapsed if fewer first paths than this, or fewer of the runs, carry the result.
_FEW_ANCESTORS, _FEW_RUNS = 30, 4


class Pooled(NamedTuple):
    """For each noise level."""

    log_chance: np.ndarray
    error: np.ndarray
    weights: np.ndarray
    """The share of each run."""


def pooled(runs: Reading) -> Pooled:
    """Each run's chance is unbiased, so it is these that are averaged, and not their logarithms."""
    count, weights = len(runs.log_chance), special.softmax(runs.log_chance, 0)
    # With Student's factor, since the scatter of a few runs is itself uncertain.
    error = np.sqrt(count * weights.var(0, ddof=1) * (count - 1) / (count - 3))
    return Pooled(special.logsumexp(runs.log_chance, 0) - np.log(count), error, weights)


class Runs:
    def __init__(
        self,
        problem: Problem,
        scales: np.ndarray,
        pool: np.ndarray,
        size: int,
        seed: int,
        report: Callable[[], Any],
    ):
        """`scales` of the noise decrease, and `pool` is a large sample of ρ."""
        self.problem, self.scales, self.pool, self.size, self.report = problem, scales, pool, size, report
        self.seeds, self.work, self.threads = itertools.count(seed), 0.0, thread_safe(*problem)
        self._readings: dict[int, list[Reading]] = {}
        self._strong: dict[int, np.float64] = {}

    def _library(self, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).choice(self.pool, _LIBRARY).T

    def _strong_noise(self, length: int) -> np.float64:
        region, library = region_of(self.problem.system), self._library(0)
        variances = np.median(np.einsum("nii->ni", noise_at(self.problem.noise, library.T)), 0)
        widest = ((np.where(region.periodic, _WIDEST_ROUND, _WIDEST) * region.widths) ** 2 / variances).min()
        longest = max(length, _FIRST_LENGTH)

        def survival(scale: np.float64) -> float:
            return float(surviving(self.problem, library, scale, length, longest=longest, size=2 * self.size))

        if survival(scale := self.scales[0]) < _LEAST_SURVIVAL:
            raise ValueError(
                f"noise makes escape too common for rare_escape: hardly a path survives {length} steps. Leave out "
                "the strongest noise, and use solve or simulate there."
            )
        while scale * _WARMING < widest and survival(scale) > _SURVIVING:
            scale = scale * _WARMING
        return scale

    def _run(self, length: int, seed: int) -> tuple[Reading, float]:
        library, stages, readings = jax.device_put(self._library(seed)), itertools.count(2**20), []
        strong, longest = self._strong[length], max(length, _FIRST_LENGTH)
        cloud = first_cloud(self.problem, library, strong, seed, length, longest=longest, size=self.size)
        for level, goal in enumerate(self.scales):
            for _ in range(_MOST_STAGES):
                cloud = cooled(self.problem, cloud, library, goal, seed, next(stages))
                if not float(cloud.scale) > goal:
                    break
            else:
                raise ValueError(
                    f"noise is too weak to reach in {_MOST_STAGES} stages. Extrapolate from stronger noise."
                )
            readings.append(jax.device_get(read(self.problem, cloud, library, seed ^ (level + 1) << 40)))
        self.report()
        return jax.tree.map(lambda *rows: np.stack(rows), *readings), float(
            cloud.work
        ) * length * self.problem.dim

    def add(self, length: int, count: int) -> None:
        if length not in self._strong:
            self._strong[length] = self._strong_noise(length)
        seeds = list(itertools.islice(self.seeds, count))
        for reading, work in side_by_side(lambda seed: self._run(length, seed), seeds, self.threads):
            self._readings.setdefault(length, []).append(reading)
            self.work += work

    def of(self, length: int) -> Reading:
        """With the runs first, and then the noise levels."""
        return jax.tree.map(lambda *rows: np.stack(rows), *self._readings[length])


class Estimate(NamedTuple):
    runs: Reading
    pooled: Pooled
    doubts: list[str]
    """For each noise level; empty if there is none."""


def _doubt(error: float, tol: float, unsettled: bool, weights: np.ndarray, ancestors: np.ndarray) -> str:
    if not np.isfinite(error):
        return "the paths broke down. Check that the map and its derivative are finite on the domain"
    if unsettled:
        return "γ still changes with the length of the paths, so escape takes longer. Raise max_length or tol"
    if 1 / (weights**2 / ancestors).sum() < _FEW_ANCESTORS or 1 / (weights**2).sum() < _FEW_RUNS:
        return "the paths have collapsed onto a few ancestors, so the error bar may be too small. Raise paths"
    return "" if error <= tol else "the work reached its cap before tol was met. Raise paths or tol"


def estimate(runs: Runs, tol: float, max_length: int) -> Estimate:
    long = min(_FIRST_LENGTH, max_length)
    short = round(long / _LENGTHENING)
    for length in (short, long):
        runs.add(length, _RUNS_PER_ROUND)
    while True:
        before, now = pooled(runs.of(short)), pooled(readings := runs.of(long))
        gap, many = np.abs(now.log_chance - before.log_chance), len(now.weights) >= _LEAST_RUNS
        unsettled = gap > np.maximum(_SIGNIFICANT * np.hypot(now.error, before.error), tol)
        error = np.hypot(now.error, np.where(unsettled, 1.0, _LENGTH_SHARE) * gap)
        each = zip(error, unsettled, now.weights.T, readings.ancestors.T, strict=True)
        doubts, polished = [_doubt(e, tol, *rest) for e, *rest in each], (error <= _MARGIN * tol).all()
        stuck = (
            runs.work > _MOST_WORK or not np.isfinite(error).all() or (unsettled.any() and long == max_length)
        )
        if stuck or (many and not any(doubts) and (polished or runs.work > _CHEAP)):
            return Estimate(readings, now._replace(error=error), doubts)
        if unsettled.any():
            short, long = long, min(round(long * _LENGTHENING), max_length)
        # A gap that may only be the scatter of the shorter paths is settled by more of those.
        gap_leads = (_LENGTH_SHARE * gap > now.error).any() and len(before.weights) < len(now.weights)
        runs.add(short if gap_leads and not unsettled.any() else long, _RUNS_PER_ROUND)
