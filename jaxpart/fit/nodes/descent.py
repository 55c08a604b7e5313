"""The driver of the regression: it moves the Gaussians, and adds more when that stops paying."""

import math
from collections.abc import Callable

import jax
import numpy as np

from ..._numerics.batches import on_ladder, pad_rows
from ..._numerics.budget import Budget
from ..._numerics.grids import Cells
from ...gaussians.integrals import normalised
from ...gaussians.mixture import Mixture, parameters_per_gaussian
from ...gaussians.reshaping import resized
from ...gaussians.wrapping import Wrapping
from ...operator.status import Status
from ...systems.region import Region
from ..settings import DEFAULT_TOL, Settings
from .field import Field
from .growth import at_peaks, in_gaps, joined, on_tiles, single_gaussian, split, splittable, take
from .regression import FIRST_DAMPING, Matched, descend, match, meet
from .target import POINTS, Target, checking_points, fitted_points, make_target

MOST_WORK = 1.2e6
"""The budget of a fit: tiles, times the Gaussians that each meets, times steps. One core does 6e4 in a second."""

# The nodes' own work comes out of it at this rate, but leaves this share.
_EXCHANGE, _LEAST_SHARE = 1.7e4, 0.2
# A fit is not begun unless its budget allows this many steps.
_FEWEST_STEPS = 20
# Arrays are padded to these lengths times a power of four, so most problems share one compilation.
_LEAST_GAUSSIANS, _LEAST_TILES = 256, 128
_FIRST_MET = 64
# Above this d, early in the warm-up, the Gaussians are still too wide to size the lists of neighbours by.
_ROUGH = 1e-3
_WARM_ROUNDS, _MATCHES_PER_ROUND, _STEPS_PER_ROUND = 3, 2, 3
# A Gaussian with less than this share of the mean mass only takes up a place.
_IDLE = 1e-6
# A gap in the basis is filled if it holds this many times the aim in mass.
_GAP = 20
# The basis grows unless this many more rounds at the present pace would reach the aim.
_PATIENCE = 4
# A growth is sized as if d fell as this power of the number of Gaussians, within these shares of that number.
_POWER, _LEAST_GROWTH, _MOST_GROWTH = 12, 0.1, 1.0
# One new Gaussian in this many goes on a peak of the error, and the others come from splitting.
_PEAK_EVERY = 3
# The fit has stalled when this many rounds, or a tripling of a large basis, have not halved d.
_STALLED_ROUNDS, _SMALL_BASIS = 8, 64
# On a line a small basis costs milliseconds, and is taken this much further, which sharpens its derivatives.
_CHEAP_SIZE, _FURTHER = 128, 100
# New Gaussians need at least this damping.
_FRESH_DAMPING = 1e-5


def aim_for(tol: float, size: int, roughness: float) -> float:
    """The d at which to stop. It is looser for many Gaussians, and for a rough target."""
    base = 0.5 * np.clip(tol, DEFAULT_TOL / 2, 10 * DEFAULT_TOL) ** 2
    return float(max(base * np.clip(size / 256, 1, 8), roughness))


def _padded(basis: Mixture) -> Mixture:
    # `meet` pays for the padding, and in a large basis more than a compilation would cost.
    size = len(basis.weights)
    return resized(basis, min(on_ladder(size, _LEAST_GAUSSIANS, 4), on_ladder(size, 4 * _LEAST_GAUSSIANS, 2)))


def padded_tiles(count: int) -> int:
    return on_ladder(count, _LEAST_TILES, 4)


def _fits_in_memory(tiles: np.ndarray, met: int, budget: Budget) -> bool:
    """The Jacobian is held twice, in single precision."""
    return (
        8 * padded_tiles(len(tiles)) * POINTS * met * parameters_per_gaussian(tiles.shape[-1]) < budget.bytes
    )


def allowance(budget: Budget) -> float:
    return max(MOST_WORK - budget.spent / _EXCHANGE, _LEAST_SHARE * MOST_WORK)


def worth_trying(tiles: np.ndarray, work: float, budget: Budget) -> bool:
    return _FEWEST_STEPS * len(tiles) * _FIRST_MET < work and _fits_in_memory(tiles, _FIRST_MET, budget)


class Regression:
    def __init__(
        self,
        field: Field,
        tiles: np.ndarray,
        region: Region,
        settings: Settings,
        work: float,
        budget: Budget,
        report: Callable[[float], None],
    ):
        self.settings, self.report, self.sigma = settings, report, field.resolution
        self.roughness, self.budget, self.work = field.roughness, budget, work
        self.host, checks = (
            self._target(field, cells) for cells in (fitted_points(tiles), checking_points(tiles, region))
        )
        self.region = region
        self.target, self.checks = jax.device_put((self.host, checks))
        self.tiles, self.met, self.steps = tiles, _FIRST_MET, 0
        self.history: list[float] = []
        """d after each round."""
        self._sizes: list[int] = []
        self.best: tuple[float, Mixture] | None = None

    @staticmethod
    def _target(field: Field, cells: Cells) -> Target:
        size = len(cells.points)
        target = make_target(cells, field.values(cells.points.reshape(size * POINTS, -1)), None)
        length = padded_tiles(size)
        return jax.tree.map(lambda array: pad_rows(array, length, blank=True), target)._replace(
            used=np.asarray(size)
        )

    @property
    def aim(self) -> float:
        cheap = (
            len(self.sigma) == 1 and self.size <= _CHEAP_SIZE and self.steps < self.settings.max_steps // 2
        )
        return aim_for(self.settings.tol, self.size, self.roughness) / (_FURTHER if cheap else 1)

    @property
    def exhausted(self) -> bool:
        return self.work <= 0 or self.budget.late

    @property
    def basis(self) -> Mixture:
        return take(jax.device_get(self.mixture), slice(self.size))

    def use(self, basis: Mixture) -> None:
        basis = on_tiles(basis, self.tiles, self.sigma)
        basis = basis if len(basis.weights) else single_gaussian(self.host, self.sigma)
        self.size, self.mixture = len(basis.weights), _padded(basis)
        self._meet()

    def _meet(self) -> None:
        """New lists of neighbours, long enough that what they leave out does not limit the fit."""
        while True:
            self.lists, distance, spill, off_tiles = meet(self.mixture, self.checks, met=self.met)
            self.distance, self.off_tiles = float(distance), float(off_tiles)
            rough = self.distance >= _ROUGH and len(self.history) < _WARM_ROUNDS
            lists_short = float(spill) > max(self.aim, self.distance) / 4 and not rough
            if (
                not lists_short
                or self.met >= self.size
                or not _fits_in_memory(self.tiles, 2 * self.met, self.budget)
            ):
                return
            self.met = min(2 * self.met, len(self.mixture.weights))

    def _record(self) -> None:
        self.history.append(self.distance)
        self._sizes.append(self.size)
        if self.best is None or self.distance < self.best[0]:
            self.best = self.distance, self.basis
        self.report(self.distance)

    def _match(self, steps: int) -> Matched:
        for _ in range(steps):
            result = match(self.mixture, self.target, self.lists, self.sigma)
            self.mixture = result.mixture
        return jax.device_get(result)

    def _working(self, state: Matched) -> np.ndarray:
        inside = state.inside[: self.size]
        return np.flatnonzero(inside >= _IDLE * inside.mean())

    def _warm_up(self, start: Mixture | None) -> None:
        """Expectation-maximisation, with new Gaussians wherever the basis is missing."""
        self.use(single_gaussian(self.host, self.sigma) if start is None else start)
        for _ in range(_WARM_ROUNDS):
            self._record()
            if self.distance <= self.aim or self.exhausted:
                return
            state = self._match(_MATCHES_PER_ROUND)
            basis = take(self.basis, self._working(state))
            room = self.settings.max_size - len(basis.weights)
            self.use(joined(basis, in_gaps(self.host, state.values, self.sigma, room, _GAP * self.aim)))
        self._match(_MATCHES_PER_ROUND)
        self.use(self.basis)
        self._record()

    def _grow(self) -> None:
        """Splits the Gaussians that are most to blame, and puts new ones on the peaks of the error."""
        state = jax.device_get(match(self.mixture, self.target, self.lists, self.sigma))
        working = self._working(state)
        share = np.clip((self.distance / self.aim) ** (1 / _POWER) - 1, _LEAST_GROWTH, _MOST_GROWTH)
        count = min(max(math.ceil(share * self.size), _PEAK_EVERY), self.settings.max_size - len(working))
        blame = state.blame[working]
        new = at_peaks(self.host, state.values, self.sigma, count // _PEAK_EVERY, blame.sum() / self.size)
        basis = take(self.basis, working)
        order = np.argsort(-blame)
        chosen = order[splittable(basis, self.sigma)[order]][: count - len(new.weights)]
        self.use(joined(split(basis, chosen, self.sigma), new))

    @property
    def _stalled(self) -> bool:
        rounds = np.array(self.history[_WARM_ROUNDS:])
        since = _WARM_ROUNDS + int(np.argmax(rounds < 2 * np.nanmin(rounds, initial=np.inf)))
        tripled = self.size > 3 * max(self._sizes[since], _SMALL_BASIS)
        return tripled or len(self.history) - since > _STALLED_ROUNDS

    def _descend(self) -> Status:
        """Levenberg-Marquardt until d meets the aim."""
        damping, grew = np.float64(FIRST_DAMPING), False
        while not self.distance <= self.aim:
            before = self.distance
            for _ in range(min(_STEPS_PER_ROUND, self.settings.max_steps - self.steps)):
                self.mixture, damping, _ = descend(self.mixture, damping, self.target, self.lists, self.sigma)
                self.steps += 1
                self.work -= len(self.tiles) * self.met
            self.use(self.basis)
            self._record()
            if self.distance <= self.aim:
                break
            if self.steps >= self.settings.max_steps or self.exhausted:
                return Status.STEP_LIMIT
            if self._stalled:
                return Status.STALLED
            too_slow = self.distance * (self.distance / before) ** _PATIENCE > self.aim
            # A large basis that has just grown gets a further round to show its pace.
            settling = grew and self.size > _SMALL_BASIS
            if grew := too_slow and not settling and self.size < self.settings.max_size:
                self._grow()
                damping = np.clip(np.float64(damping), _FRESH_DAMPING, FIRST_DAMPING)
        return Status.CONVERGED

    def run(self, start: Mixture | None) -> Status:
        """How the descent ended. The basis is then the best that it met, with mass 1, and `distance` is its d."""
        self._warm_up(start)
        ending = Status.STEP_LIMIT if self.exhausted else self._descend()
        assert self.best is not None
        basis = self.best[1]
        self.use(
            take(jax.device_get(normalised(_padded(basis), Wrapping(self.region))), slice(len(basis.weights)))
        )
        self.distance += self.off_tiles
        return ending
