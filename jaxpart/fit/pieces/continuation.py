"""Carries a fit to nearby parameters, at fixed shapes and differentiably."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.compiling import kernel
from ..._numerics.derivatives import variation, with_derivative
from ...gaussians.integrals import normalised
from ...gaussians.mixture import Mixture
from ...gaussians.reshaping import resized
from ...operator.pieces.sample import Sample, draw_sample
from ...operator.pieces.shapes import Numerics, Sizes, allows_gauss_newton, padded, sizes_for
from ...operator.pieces.splitting_rule import checking_rules, make_rule
from ...operator.pieces.terms import Operator, Turns, density_and_image, make_terms
from ...operator.stationary import Stationary
from ...operator.status import Evidence, Status, judge
from ...systems.problem import Problem
from ...systems.structure import Structure, still_holds
from ..settings import Settings, loosest_residual
from .descent import REENTRY
from .error_estimate import FORGOTTEN, Tally, Verdict, assess, corrected_rate, tally, walk
from .error_sampling import LEAST_POINTS, QUADRATURE_MARGIN
from .gauss_newton import FIRST_DAMPING, LEAST_DAMPING, Fit, descend, linearize, residual_of, stepped
from .moment_matching import match_moments
from .refinement import ZERO_WITHIN, aims

_MOST_STEPS, _MOST_SAMPLES = 40, 256
# Above this residual a step is one of moment matching, which cannot overshoot.
_COLD, _MOST_MATCHES = 1e-2, 12
# A step is idle if it leaves this share of the best residual, and this many in a row end the descent.
_IDLE, _MOST_IDLE = 0.8, 3
# A squared residual this many times the starting one is too far.
_WORSE = 20


class _Plan(NamedTuple):
    """The static part of a refit."""

    sizes: Sizes
    tol: float
    horizon: int
    seed: int


def _descend(
    mixture: Mixture, eigenvalue: Array, operator: Operator, aim: Array, plan: _Plan
) -> tuple[Fit, Sample]:
    """Steps on fresh points until the residual is back at `aim`, or has stalled."""

    def turn(carry: tuple[Fit, Sample, Array, Array, Array]) -> tuple[Fit, Sample, Array, Array, Array]:
        fit, sample, step, best, idle = carry

        def match(fit: Fit) -> Fit:
            mixture = match_moments(fit.mixture, fit.terms, sample)
            return Fit(mixture, make_terms(mixture, operator), sample.survival, fit.damping)

        cold = (sample.residual(fit.eigenvalue) > jnp.maximum(_COLD, 10 * aim)) & (step < _MOST_MATCHES)
        # The first turn only draws, so that drawing is compiled once.
        choice = jnp.where(step == 0, 0, jnp.where(cold, 1, 2))
        fit = jax.lax.switch(
            choice, [lambda fit: fit, match, lambda fit: descend(fit, operator, sample)], fit
        )
        sample = draw_sample(fit.mixture, operator, fit.terms, plan.seed + step, plan.sizes)
        residual = sample.residual(fit.eigenvalue)
        idle = jnp.where((residual < _IDLE * best) | (choice < 2), 0, idle + 1)
        return fit, sample, step + 1, jnp.minimum(best, residual), idle

    def unfinished(carry: tuple[Fit, Sample, Array, Array, Array]) -> Array:
        fit, sample, step, _, idle = carry
        # One step is always taken, or a small change of parameters would change nothing.
        return (step < 2) | (
            (step <= _MOST_STEPS) & (idle < _MOST_IDLE) & (sample.residual(fit.eigenvalue) > aim)
        )

    fit = Fit(mixture, make_terms(mixture, operator), eigenvalue, jnp.asarray(FIRST_DAMPING / 10))
    blank = _zeros(draw_sample, mixture, operator, fit.terms, 0, plan.sizes)
    return jax.lax.while_loop(
        unfinished, turn, (fit, blank, jnp.asarray(0), jnp.asarray(jnp.inf), jnp.asarray(0))
    )[:2]


def _zeros(function: Any, *arguments: Any) -> Any:
    return jax.tree.map(
        lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(function, *arguments)
    )


def _audit(mixture: Mixture, eigenvalue: Array, rules: list[Operator], closed: bool, plan: _Plan) -> Verdict:
    """Samples until the error bar meets `tol` or the budget ends. The last of `rules` checks the first."""
    operator = rules[0]
    terms = jax.tree.map(lambda *fields: jnp.stack(fields), *(make_terms(mixture, rule) for rule in rules))

    def count(index: Array, which: Array) -> Tally:
        seed, chosen = plan.seed + 2 * _MOST_STEPS + index, jax.tree.map(lambda field: field[which], terms)
        sample = draw_sample(mixture, operator, chosen, seed, plan.sizes)
        walks = walk(operator.system, operator.noise, sample.tiles.points, seed, plan.horizon)
        return tally(sample, walks, eigenvalue, not operator.rule.cut)

    def turn(carry: tuple[Tally, Array, Array, Array]) -> tuple[Tally, Array, Array, Array]:
        # Turn −1 applies the finest rule to the points of turn 0.
        total, index, finest, quadrature = carry
        new = count(jnp.maximum(index, 0), jnp.where(index < 0, len(rules) - 1, 0))
        rate = corrected_rate(new, eigenvalue)[1]
        quadrature = jnp.where(
            (index == 0) & (len(rules) > 1), QUADRATURE_MARGIN * jnp.abs(rate - finest), quadrature
        )
        return (
            jax.tree.map(lambda old, new: old + (index >= 0) * new, total, new),
            index + 1,
            rate,
            quadrature,
        )

    def unfinished(carry: tuple[Tally, Array, Array, Array]) -> Array:
        total, index, _, quadrature = carry
        verdict = assess(total, operator, eigenvalue, plan.horizon, quadrature)
        allowed = jnp.inf if closed else plan.tol * verdict.escape_rate
        within_reach = verdict.sampling_error * jnp.sqrt(index / _MOST_SAMPLES) + quadrature < 1.5 * allowed
        wanted = (verdict.error > allowed) & within_reach & (index < _MOST_SAMPLES)
        return (index < math.ceil(LEAST_POINTS / plan.sizes.points)) | wanted

    start = _zeros(count, 0, 0), jnp.asarray(1 - len(rules)), jnp.zeros(()), jnp.zeros(())
    total, _, _, quadrature = jax.lax.while_loop(unfinished, turn, start)
    return assess(total, operator, eigenvalue, plan.horizon, quadrature)


def _rate_slope(fit: Fit, frozen: Fit, operator: Operator, plan: _Plan) -> Array:
    """A number whose derivative is that of the corrected γ, with ψ held fixed.

    That removes the fit's error from the derivative as the audit removes it from the value.
    """
    still = jax.lax.stop_gradient(operator)
    sizes = Sizes(plan.sizes.points * math.ceil(LEAST_POINTS / plan.sizes.points), plan.sizes.met)
    sample = jax.lax.stop_gradient(draw_sample(frozen.mixture, still, frozen.terms, plan.seed - 1, sizes))
    walks = walk(still.system, still.noise, sample.tiles.points, plan.seed - 1, plan.horizon)
    density, image = density_and_image(fit.terms, sample.tiles)
    total = tally(sample._replace(density=density, image=image), walks, fit.eigenvalue, not operator.rule.cut)
    return corrected_rate(total, fit.eigenvalue)[1]


@kernel(static_argnames=("numerics", "plan"))
def _continued(
    mixture: Mixture,
    rate: Array,
    aim: Array,
    problem: tuple[Any, ...],
    numerics: Numerics,
    plan: _Plan,
) -> tuple[Any, ...]:
    (system, noise, structure), cut, closed = problem, numerics.cut, numerics.closed
    operator = Operator(
        system,
        noise,
        structure,
        make_rule(structure, cut, numerics.level, padded=False),
        Turns(numerics.turns),
    )
    frozen, mixture, rate, aim = jax.lax.stop_gradient((operator, mixture, rate, aim))
    fit, sample = jax.lax.stop_gradient(_descend(mixture, jnp.exp(-rate), frozen, aim, plan))
    rules = [frozen._replace(rule=rule) for rule in checking_rules(operator.rule)]
    verdict = jax.lax.stop_gradient(_audit(fit.mixture, fit.eigenvalue, rules, closed, plan))

    # The optimum's motion is one Gauss-Newton step on the residual's change. Only this part is ever
    # differentiated, so memory does not depend on the number of steps above.
    linear = linearize(fit._replace(damping=jnp.asarray(LEAST_DAMPING)), sample, jnp.float64)
    residual = residual_of(fit._replace(terms=make_terms(fit.mixture, operator)), sample, linear.mass)
    fine = operator.finer()
    moved = stepped(fit, fine, linear.solve(variation(residual)))
    slope = _rate_slope(moved, jax.lax.stop_gradient(moved), fine, plan)
    mixture, rate = with_derivative((fit.mixture, verdict.escape_rate), (moved.mixture, slope))

    supported = still_holds(structure, frozen.system, frozen.noise) & (
        cut | (sample.returning < 3 * REENTRY * sample.mass)
    )
    return normalised(mixture, operator.wrapping), rate, verdict, supported


def carry_on_pieces(
    start: Stationary, structure: Structure, problem: Problem, settings: Settings
) -> Stationary:
    numerics = start.plan
    assert isinstance(numerics, Numerics) and start.mixture is not None
    system, tol, size = problem.system, settings.tol, len(start.mixture.weights)
    capacity = padded(size, system.dim)
    sizes = sizes_for(capacity, system.dim, numerics.met if numerics.met < size else capacity)
    if not allows_gauss_newton(sizes, capacity, system.dim):
        raise ValueError(
            f"solution has {size} Gaussians in {system.dim} dimensions, whose Jacobian is too large for "
            "refit. Call solve at each parameter value, or use stronger noise."
        )
    plan = _Plan(sizes, tol, numerics.horizon, settings.stream + 2**19)
    aim = jnp.clip(1.5 * start.residual, aims(tol, True)[0] / 10, loosest_residual(tol) / 2)
    first = resized(start.mixture, capacity), jnp.asarray(start.escape_rate), aim
    mixture, rate, verdict, supported = _continued(*first, (*problem, structure), numerics, plan)
    mixture = Mixture(*(field[:size] for field in mixture))

    closed = numerics.closed & (jnp.abs(rate) < ZERO_WITHIN * verdict.error)
    reported = jnp.where(closed | (rate < 0), 0.0, rate)
    # A density far worse than the one that it started from means that the basis no longer suits.
    sound = supported & (
        verdict.residual < jnp.minimum(loosest_residual(tol), _WORSE * jnp.maximum(aim, tol**2))
    )
    evidence = Evidence(
        rate,
        verdict.error,
        resolved=sound,
        nil=closed,
        mixes=~(sound & (verdict.memory > 1.5 * FORGOTTEN)),
        # Only `solve` looks for attractors that the basis has missed.
        strayed=start.status == int(Status.SEPARATE_ATTRACTORS),
        least_rate=jnp.sqrt(verdict.residual),
    )
    status = judge(jax.lax.stop_gradient(evidence), tol, Status.TOO_FAR)
    error = jax.lax.stop_gradient(jnp.maximum(verdict.error, jnp.abs(reported - rate)))
    return Stationary(reported, error, status, verdict.residual, numerics, mixture=mixture)
