"""The refined method: move, split and add Gaussians until the error bar meets `tol`."""

import math

import numpy as np

from ..._numerics.tasks import Task, call
from ...gaussians.mixture import Mixture
from ...operator.pieces.sample import Sample
from ...systems.map import region_of
from ..outcome import Outcome
from ..settings import DEFAULT_TOL, Numerics, loosest_residual
from ..status import Status
from .descent import Fitter
from .error_estimate import FORGOTTEN, Verdict
from .error_sampling import Audit
from .missed_attractors import scout, scout_starts

# A round of the fit costs about as much as this many samples of the audit, and cuts their number severalfold.
_SAMPLES_PER_DIRECT_ROUND, _SAMPLES_PER_ROUND = 32, 10
# No further fitting is expected to lower the squared residual by more than this factor.
_HOPELESS = 1e3
# Where samples are cheap, the error bar is taken this far below `tol`, which then spans three standard errors.
_MARGIN = 0.65
# A further descent is started only if it has to cut the residual to this share or less.
_WORTHWHILE = 0.5
# A γ within this many error bars of zero may be zero.
ZERO_WITHIN = 3


def aims(tol: float, cheap: bool) -> tuple[float, float]:
    """The squared residual at which to stop, and the one above which a stalled basis should grow.

    Steps are `cheap` on a small basis whose Lφ has a closed form, so there the density is taken further.
    """
    tol = max(tol, DEFAULT_TOL / 10)
    return (0.2 if cheap else 3) * tol**2, 10 * tol**2


def refine(fitter: Fitter, starts: np.ndarray) -> Task[Outcome]:
    """Fit, audit, and remedy whatever the audit finds to be the largest error.

    `starts` are points near every attractor, from which to look for one that the fit has missed.
    """
    tol, closed = fitter.settings.tol, None
    fitter.aim = aims(tol, True)[0]
    yield from fitter.warm_up()
    aim, acceptable = aims(tol, fitter.operator.rule.exact and fitter.direct)
    good_density = acceptable
    while True:
        reached = yield from fitter.descend_to(aim, acceptable)
        audit = Audit(fitter.mixture, fitter.operator, fitter.eigenvalue, fitter.sizes, fitter.seeds)
        verdict = yield from audit.start(tol)
        if closed is None and _may_be_closed(verdict):
            typical = scout_starts(_typical_points(fitter.sample))
            closed = bool((yield from call(scout, fitter.mixture, fitter.operator, typical, True)).closed)
        allowed = math.inf if closed else tol * max(verdict.escape_rate, 0.0)
        improvable = fitter.steps < fitter.settings.max_steps and np.isfinite(verdict.error)
        if improvable and audit.rule_limits(verdict, allowed):
            verdict = yield from audit.refine_rule(allowed)
        wanted = allowed * (_MARGIN if fitter.operator.rule.exact else 1)
        needed = _samples_to_spare(audit, verdict, wanted)
        price = _SAMPLES_PER_DIRECT_ROUND if fitter.direct else _SAMPLES_PER_ROUND
        gain = min(good_density / verdict.residual, price / needed)
        if not (improvable and reached and gain < _WORTHWHILE) or verdict.memory > FORGOTTEN:
            break
        aim = fitter.history[-1] * gain / 2
        acceptable = fitter.history[-1] * min(
            good_density / verdict.residual, audit.affordable_samples / needed / 4
        )
    verdict = yield from audit.sample_until(verdict, allowed)
    if verdict.error <= allowed:
        verdict = yield from audit.sample_until(verdict, wanted)
    strayed = (yield from call(scout, fitter.mixture, fitter.operator, starts, False)).strayed
    status = _status(fitter, verdict, bool(strayed), bool(closed))
    rate = 0.0 if closed else max(float(verdict.escape_rate), 0.0)
    error = max(float(verdict.error), abs(rate - float(verdict.escape_rate)))
    mixture = Mixture(*(np.asarray(field)[: fitter.size] for field in fitter.mixture))
    rule = fitter.operator.rule
    numerics = Numerics(
        rule.cut, int(rule.level), audit.sizes.met, audit.horizon, bool(closed), fitter.operator.turns.counts
    )
    error = 0.0 if closed and region_of(fitter.operator.system).closed else error
    return Outcome(mixture, rate, error, float(verdict.residual), status, fitter.history, numerics)


def _may_be_closed(verdict: Verdict) -> bool:
    return bool(verdict.escape_rate < ZERO_WITHIN * verdict.error < math.inf)


def _samples_to_spare(audit: Audit, verdict: Verdict, wanted: float) -> float:
    """How many samples the error bar still needs, if a better fit could spare them; otherwise 1."""
    needed = audit.samples_needed(verdict, wanted) if verdict.error > wanted else 0
    return needed if 1 < needed < _HOPELESS * audit.affordable_samples else 1


def _typical_points(sample: Sample) -> np.ndarray:
    points, masses = (
        np.asarray(sample.tiles.points).mT,
        np.asarray(sample.volume) * np.asarray(sample.density),
    )
    return points[masses > masses.mean()]


def _status(fitter: Fitter, verdict: Verdict, strayed: bool, closed: bool) -> Status:
    tol, rate = fitter.settings.tol, verdict.escape_rate
    if not np.isfinite(verdict.error):
        return Status.FAILED
    if verdict.memory > FORGOTTEN:
        return Status.SLOW_MIXING
    if strayed:
        return Status.SEPARATE_ATTRACTORS
    sound = verdict.residual <= loosest_residual(tol)
    if sound and (verdict.error <= tol * rate or (closed and abs(rate) < ZERO_WITHIN * verdict.error)):
        return Status.CONVERGED
    if sound and rate < math.sqrt(max(verdict.residual, aims(tol, True)[0])):
        return Status.TOO_RARE
    if verdict.quadrature_error > verdict.error / 3:
        return Status.QUADRATURE
    return Status.STEP_LIMIT if fitter.steps >= fitter.settings.max_steps else Status.STALLED
