"""The state of a refinement, and the steps that lower its residual."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.budget import Budget
from ..._numerics.compiling import kernel
from ..._numerics.tasks import Task, call
from ...gaussians.mixture import Mixture, parameters_per_gaussian
from ...gaussians.reshaping import resized
from ...gaussians.wrapping import more_turns
from ...operator.pieces.sample import Sample, draw_sample
from ...operator.pieces.shapes import (
    EVALUATION,
    HEADROOM,
    allows_gauss_newton,
    fit_bytes,
    more_neighbours,
    padded,
    sample_work,
    sizes_for,
)
from ...operator.pieces.splitting_rule import first_rule
from ...operator.pieces.terms import Operator, Turns, make_terms
from ..settings import Settings
from .gauss_newton import DIRECT_PARAMETERS, FIRST_DAMPING, Fit, descend
from .growth import enlarge
from .moment_matching import match_moments

_STEPS_PER_SAMPLE = 2
# A step of Gauss-Newton costs about as much as this many passes over the points.
_PASSES_PER_STEP = 20
_MATCHES_PER_STEP = 3
_WARM_UP = range(5, 60)
# Gauss-Newton takes over from the power method at the first residual, and is unsafe above the second.
_WARM, _COLD = 3e-3, 3e-2
# The most evaluations of a piece in one pass over the points, to which the rule may rise.
_WORK = 5 * 10**8
# Mass that re-enters the domain spoils the density by about ten times its square.
REENTRY = 1e-3
# The mass of the neglected neighbours must stay this far below the norm of the residual.
_SPILL_MARGIN = 10
# The same for the mass beyond the copies that are summed round a circle, all of which goes into the error of γ.
_OVERHANG_MARGIN = 100
# The power method is slow once three steps leave this share of the residual.
_SLOW = 0.7
# A growth has paid if it cut the residual by this factor. Up to the size below, growth is always tried.
_PAID, _SMALL_BASIS = 1.5, 64


@kernel(hot=True)
def _summary(sample: Sample, eigenvalue: Array, fitted: Array) -> Array:
    eigenvalue, mass = jnp.where(fitted, eigenvalue, sample.survival), sample.mass
    return jnp.stack(
        [
            eigenvalue,
            sample.residual(eigenvalue),
            sample.spill / mass,
            sample.returning / mass,
            *sample.overhang / mass,
        ]
    )


@kernel(hot=True)
def _quadrature_gap(sample: Sample, finer: Sample) -> Array:
    return (sample.volume * (sample.image - finer.image) ** 2).sum() / (sample.volume * finer.image**2).sum()


class Fitter:
    """Methods that need kernels are tasks. `history` holds the residual on each set of fresh points."""

    def __init__(
        self,
        basis: Mixture,
        operator: Operator,
        settings: Settings,
        capacity: int,
        budget: Budget,
        report: Callable[[float], None],
    ):
        basis = basis._replace(factors=np.asarray(operator.wrapping.narrowed(basis.factors)))
        self.size, self.dim = basis.centers.shape
        self.largest = min(max(3 * self.size, 400), settings.max_size)
        self.wanted = max(self.size, min(int(HEADROOM[1] * self.size), capacity, self.largest))
        self.mixture, self.sizes = resized(basis, capacity), sizes_for(capacity, self.dim)
        self.operator, self.settings, self.budget, self.report = operator, settings, budget, report
        if not self._has_room(capacity):
            raise ValueError(
                f"noise is so weak that a fit of {self.size} Gaussians by pieces passes max_memory="
                f"{budget.max_memory} GiB. Raise that, or use stronger noise or simulate."
            )
        while self.largest > capacity and not self._has_room(padded(self.largest, self.dim)):
            self.largest = max(self.largest * 7 // 8, capacity)
        self.seeds = itertools.count(settings.stream)
        self.eigenvalue, self.damping = np.float64(1), np.float64(FIRST_DAMPING)
        self.steps, self.aim, self.idle_growths = 0, 0.0, 0
        self.history: list[float] = []
        self.since = 0
        """Where in `history` the basis or the rule last changed."""

    def _has_room(self, capacity: int) -> bool:
        return fit_bytes(sizes_for(capacity, self.dim), capacity, self.dim) <= self.budget.bytes

    @property
    def can_step(self) -> bool:
        return self.steps < self.settings.max_steps and not self.budget.over

    @property
    def capacity(self) -> int:
        return len(self.mixture.weights)

    @property
    def direct(self) -> bool:
        return parameters_per_gaussian(self.dim) * self.capacity <= DIRECT_PARAMETERS

    @property
    def gauss_newton(self) -> bool:
        """If not, moment matching does all the work."""
        return allows_gauss_newton(self.sizes, self.capacity, self.dim)

    @property
    def can_refine_rule(self) -> bool:
        rule = self.operator.rule
        return rule.can_rise and self.sizes.points * self.sizes.met * rule.finer().pieces <= _WORK

    @property
    def pass_work(self) -> float:
        return sample_work(self.sizes, self.operator.rule.pieces, self.dim)

    def _sample(self, operator: Operator, seed: int) -> Task[Sample]:
        self.budget.spend(EVALUATION * sample_work(self.sizes, operator.rule.pieces, self.dim))
        self.terms = yield from call(make_terms, self.mixture, operator)
        return (yield from call(draw_sample, self.mixture, operator, self.terms, seed, self.sizes))

    def draw(self, fitted: bool) -> Task[float]:
        """Fresh points, and the residual on them; λ is estimated from them unless it is `fitted`.

        Whatever in the evaluation of Lρ is not well below that residual is improved first.
        """
        while True:
            seed, finer = next(self.seeds), None
            if fitted and self.can_refine_rule and not self.budget.late:
                finer = yield from self._sample(self.operator.finer(), seed)
            self.sample = yield from self._sample(self.operator, seed)
            summary = yield from call(_summary, self.sample, self.eigenvalue, fitted)
            self.eigenvalue, residual, spill, returning, *overhang = np.asarray(summary)
            gap = 0.0 if finer is None else float((yield from call(_quadrature_gap, self.sample, finer)))
            lists_short = (_SPILL_MARGIN * spill) ** 2 > max(residual, self.aim)
            mass_returns = returning > REENTRY and residual < _COLD and not self.operator.rule.cut
            rule_coarse = gap > max(residual / 3, self.aim / 2)
            turns = Turns(more_turns(self.operator.turns.counts, int(np.argmax(overhang))))
            too_wide = (_OVERHANG_MARGIN * sum(overhang)) ** 2 > max(
                residual, self.aim
            ) and turns != self.operator.turns
            if self.budget.late:
                break
            if lists_short:
                self.sizes = more_neighbours(self.sizes, self.capacity)
            elif too_wide:
                self.use(self.operator._replace(turns=turns))
            elif mass_returns:
                self.use(self.operator._replace(rule=first_rule(self.operator.structure, True)))
            elif rule_coarse:
                self.use(self.operator.finer())
            else:
                break
        self.history.append(float(residual))
        self.report(residual)
        return float(residual)

    def use(self, operator: Operator) -> None:
        self.operator, self.since = operator, len(self.history)
        self.damping = min(self.damping, np.float64(FIRST_DAMPING))

    def _add(self, count: int) -> Task[None]:
        count = min(count, self.size, self.wanted - self.size)
        if count > 0:
            self.mixture = yield from call(
                enlarge, self.mixture, self.operator, self.terms, self.sample, count
            )
            self.size += count

    def _make_room(self, fitted: bool) -> Task[None]:
        """Want half as many Gaussians again."""
        self.wanted = min(max(self.size * 3 // 2, self.size + 4), self.largest)
        if self.wanted > self.capacity:
            met = self.sizes.met * 5 // 4 if self.sizes.met < self.capacity else None
            self.mixture = resized(jax.device_get(self.mixture), padded(self.wanted, self.dim))
            self.sizes = sizes_for(self.capacity, self.dim, met)
            yield from self.draw(fitted)

    def warm_up(self) -> Task[None]:
        """The power method, with new Gaussians where mass arrives, while it makes quick progress."""
        batch = math.ceil((self.wanted - self.size) / 4)
        for step in range(_WARM_UP.stop):
            residual = yield from self.draw(False)
            if not residual > self.aim or self.budget.over:
                break
            if step >= _WARM_UP.start and self.size == self.wanted:
                slow = min(self.history[-3:]) > _SLOW * min(self.history[-6:-3])
                # An escape route is one step long for each doubling of σ, and is filled a step at a time.
                if residual < _WARM or (slow and residual < _COLD and step >= 2 * _WARM_UP.start):
                    break
                if slow and step >= 2 * _WARM_UP.start:
                    if self.size >= self.largest or not self.gauss_newton:
                        break
                    yield from self._make_room(False)
                    batch = math.ceil((self.wanted - self.size) / 6)
            self.mixture = yield from call(match_moments, self.mixture, self.terms, self.sample)
            if step:
                yield from self._add(batch)
        else:
            yield from self.draw(False)
        self.since = len(self.history) - 1

    def _improve(self) -> Task[float]:
        steps = min(_STEPS_PER_SAMPLE if self.direct else 1, self.settings.max_steps - self.steps)
        self.steps += steps
        if not self.gauss_newton:
            for _ in range(_MATCHES_PER_STEP):
                self.mixture = yield from call(match_moments, self.mixture, self.terms, self.sample)
                yield from self.draw(False)
                if self.budget.late:
                    return self.history[-1]
            del self.history[-_MATCHES_PER_STEP:-1]
            self.since = min(self.since, len(self.history) - 1)
            return self.history[-1]
        fit = Fit(self.mixture, self.terms, self.eigenvalue, self.damping)
        for _ in range(steps):
            self.budget.spend(EVALUATION * _PASSES_PER_STEP * self.pass_work)
            fit = yield from call(descend, fit, self.operator, self.sample)
        self.mixture, self.eigenvalue, self.damping = (
            fit.mixture,
            np.float64(fit.eigenvalue),
            np.float64(fit.damping),
        )
        return (yield from self.draw(True))

    @property
    def _stalled(self) -> bool:
        recent = self.history[self.since :]
        return len(recent) > 2 and min(recent[-2:]) > min(recent[:-2]) / 2

    def _grow(self) -> Task[bool]:
        """More Gaussians, unless a limit is reached or growth has twice failed to pay."""
        self.idle_growths += (
            min(self.history[self.since :]) > min(self.history[: self.since], default=math.inf) / _PAID
        )
        if (
            self.size >= self.largest
            or not self.gauss_newton
            or (self.size > _SMALL_BASIS and self.idle_growths >= 2)
        ):
            return False
        yield from self._make_room(True)
        yield from self._add(self.size)
        self.use(self.operator)
        yield from self.draw(True)
        return True

    def descend_to(self, aim: float, acceptable: float) -> Task[bool]:
        """Lower the residual to `aim`, growing while it is stalled above `acceptable`. True on success."""
        self.aim, residual = aim, self.history[-1]
        while residual > aim and self.can_step:
            if self._stalled and (residual <= acceptable or not (yield from self._grow())):
                break
            residual = yield from self._improve()
        return residual <= aim
