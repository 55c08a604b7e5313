"""The driver of the error estimate: it samples until the error bar is as small as it needs to be."""

import functools
import math
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from ..._numerics.budget import Budget
from ..._numerics.tasks import Task, call, one_at_a_time, together
from ...gaussians.mixture import Mixture
from ...operator.pieces.sample import draw_sample
from ...operator.pieces.shapes import EVALUATION, Sizes, more_neighbours, sample_work
from ...operator.pieces.terms import Operator, Terms, make_terms
from ...systems.structure import thread_safe
from .error_estimate import (
    FORGOTTEN,
    HORIZON,
    Tally,
    Verdict,
    assess,
    corrected_rate,
    first_horizon,
    tally,
    walk,
)

LEAST_POINTS = 12_000
QUADRATURE_MARGIN = 4 / 3
"""If each level of the rule cuts the error at least fourfold, the error is at most 4/3 of the next change."""

_LONGEST_HORIZON = 64 * HORIZON
# The budget, in evaluations of a piece. A step of a trajectory costs about ten.
_WORK = 2 * 10**10
# A finer rule is of no use if the budget then allows fewer samples than this.
_FEWEST_SAMPLES = 8
# Sampling goes on while the need is within this multiple of what is left, since the need is only estimated.
_OPTIMISM = 1.5
# Samples between two looks at the clock.
_AT_ONCE = 16


class Audit:
    """Samples the error of one fit, for as long as the caller finds that worthwhile."""

    def __init__(
        self,
        mixture: Mixture,
        operator: Operator,
        eigenvalue: Array,
        sizes: Sizes,
        seeds: Iterator[int],
        budget: Budget,
    ):
        # The fit has adapted to the errors of its own rule, so it is judged with the next one.
        self.operator = operator.finer()
        self.mixture, self.eigenvalue, self.sizes, self.seeds = mixture, eigenvalue, sizes, seeds
        self.longest = first_horizon(eigenvalue, _LONGEST_HORIZON)
        self.horizon = min(HORIZON, self.longest)
        self.quadrature_error, self.budget = np.float64(0), budget
        self.threads = thread_safe(operator.system, operator.noise)

    def _tally(self, seed: int, operator: Operator, terms: Terms) -> Task[Tally]:
        self.budget.spend(EVALUATION * sample_work(self.sizes, operator.rule.pieces, operator.system.dim))
        sample = yield from call(draw_sample, self.mixture, operator, terms, seed, self.sizes)
        walks = yield from call(
            walk, operator.system, operator.noise, sample.tiles.points, seed, self.horizon
        )
        return jax.device_get((yield from call(tally, sample, walks, self.eigenvalue, not operator.rule.cut)))

    def start(self, tol: float) -> Task[Verdict]:
        """The first verdict, with as long a horizon and as many neighbours as the problem needs."""
        self.tol = tol
        self.terms = yield from call(make_terms, self.mixture, self.operator)
        while True:
            seed = next(self.seeds)
            self.total = first = yield from self._tally(seed, self.operator, self.terms)
            if self._lists_are_short(first):
                self.sizes = more_neighbours(self.sizes, len(self.mixture.weights))
                continue
            verdict = yield from self.extend(math.ceil(LEAST_POINTS / self.sizes.points) - 1)
            if not verdict.memory > FORGOTTEN or self.horizon == self.longest or self.budget.late:
                break
            self.horizon = min(4 * self.horizon, self.longest)
        if self.operator.rule.exact:
            return verdict
        finest = self.operator.finer()
        again = yield from self._tally(seed, finest, (yield from call(make_terms, self.mixture, finest)))
        rates = [np.asarray(corrected_rate(sums, self.eigenvalue))[1] for sums in (first, again)]
        self.quadrature_error = QUADRATURE_MARGIN * abs(rates[0] - rates[1])
        return (yield from self.extend(0))

    @property
    def affordable_samples(self) -> float:
        work = self.sizes.points * (self.sizes.met * (self.operator.rule.pieces + 5) + 10 * self.horizon)
        return _WORK / (work * max(1, self.operator.system.dim / 2))

    @property
    def can_refine_rule(self) -> bool:
        return self.operator.rule.levels_above >= 2 and self.affordable_samples > _FEWEST_SAMPLES

    def rule_limits(self, verdict: Verdict, allowed: float) -> bool:
        """Whether the quadrature is a large part of the error, and could be refined."""
        large = verdict.quadrature_error > max(allowed / 3, verdict.sampling_error / 2)
        return bool(large and self.can_refine_rule and not self.budget.over)

    def _lists_are_short(self, first: Tally) -> bool:
        """Whether the neglected neighbours would show beside `tol`, and beside the sampling error."""
        return bool(
            first.spill > max(-self.tol * np.log(self.eigenvalue) / 5, np.sqrt(first.defect_squares) / 100)
        )

    def refine_rule(self, allowed: float) -> Task[Verdict]:
        """Start again with finer rules, until their error is well within `allowed`."""
        while True:
            self.operator = self.operator.finer()
            verdict = yield from self.start(self.tol)
            if not self.rule_limits(verdict, allowed):
                return verdict

    def extend(self, samples: int) -> Task[Verdict]:
        while samples > 0:
            tasks = [
                self._tally(next(self.seeds), self.operator, self.terms)
                for _ in range(min(samples, _AT_ONCE))
            ]
            tallies = yield from together(tasks) if self.threads else one_at_a_time(together(tasks))
            self.total = functools.reduce(Tally.plus, tallies, self.total)
            samples = 0 if self.budget.over else samples - len(tasks)
        arguments = self.total, self.operator, self.eigenvalue, self.horizon, self.quadrature_error
        return jax.device_get((yield from call(assess, *arguments)))

    def samples_needed(self, verdict: Verdict, allowed: float) -> float:
        """How many more samples should bring the error down to `allowed`, if the quadrature lets it."""
        if not allowed > 0:
            return math.inf
        room = 0.9 * max(
            allowed - verdict.quadrature_error - self.total.spill / self.total.samples, allowed / 3
        )
        # Part of the drift with the horizon is noise too.
        noisy = verdict.sampling_error + min(verdict.other_error, verdict.sampling_error / 2)
        return float(self.total.samples * max((noisy / room) ** 2 - 1, 0.5))

    def sample_until(self, verdict: Verdict, allowed: float) -> Task[Verdict]:
        """Sample on while that can bring the error down to `allowed` within the budget."""
        while verdict.error > allowed and not verdict.memory > FORGOTTEN and not self.budget.over:
            needed, left = self.samples_needed(verdict, allowed), self.affordable_samples - self.total.samples
            if not needed < _OPTIMISM * left or left < 1:
                break
            leading = max(allowed / 2, verdict.sampling_error)
            rule_leads, horizon_leads = verdict.quadrature_error > leading, verdict.other_error > leading
            beyond_sampling = verdict.error - verdict.sampling_error > allowed + verdict.sampling_error
            if rule_leads and self.can_refine_rule:
                verdict = yield from self.refine_rule(allowed)
            elif horizon_leads and 2 * self.horizon <= self.longest:
                self.horizon *= 2
                verdict = yield from self.start(self.tol)
            elif beyond_sampling:
                break
            else:
                verdict = yield from self.extend(math.ceil(min(needed, left)))
        return verdict
