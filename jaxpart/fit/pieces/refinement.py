"""The refined method: move, split and add Gaussians until the error bar meets `tol`."""

import math

import numpy as np

from ..._numerics.tasks import Task, call
from ...gaussians.mixture import Mixture
from ...operator.pieces.sample import Sample
from ...operator.pieces.shapes import Numerics
from ...operator.stationary import Stationary
from ...operator.status import Evidence, Status, judge
from ...systems.system import region_of
from ..settings import DEFAULT_TOL, loosest_residual
from .descent import Fitter
from .error_estimate import FORGOTTEN, HORIZON, Verdict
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
# When time has run out, a fit is still given an error bar if a pass over its points takes no more work than this.
_QUICK_PASS = 5e7
# A γ within this many error bars of zero may be zero.
ZERO_WITHIN = 3


def aims(tol: float, cheap: bool) -> tuple[float, float]:
    """The squared residual at which to stop, and the one above which a stalled basis should grow.

    Steps are `cheap` on a small basis whose Lφ has a closed form, so there the density is taken further.
    """
    tol = max(tol, DEFAULT_TOL / 10)
    return (0.2 if cheap else 3) * tol**2, 10 * tol**2


def refine(fitter: Fitter, starts: np.ndarray) -> Task[Stationary]:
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
        if fitter.budget.late and fitter.pass_work > _QUICK_PASS:
            rate = max(-math.log(fitter.eigenvalue), 0.0) if fitter.eigenvalue > 0 else math.nan
            return _result(
                fitter,
                (rate, math.inf, Status.TIME_LIMIT, fitter.history[-1]),
                fitter.sizes.met,
                HORIZON,
                False,
            )
        audit = Audit(
            fitter.mixture, fitter.operator, fitter.eigenvalue, fitter.sizes, fitter.seeds, fitter.budget
        )
        verdict = yield from audit.start(tol)
        if closed is None and _may_be_closed(verdict):
            typical = scout_starts(_typical_points(fitter.sample))
            closed = bool((yield from call(scout, fitter.mixture, fitter.operator, typical, True)).closed)
        allowed = math.inf if closed else tol * max(verdict.escape_rate, 0.0)
        improvable = fitter.can_step and np.isfinite(verdict.error)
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
    error = 0.0 if closed and region_of(fitter.operator.system).closed else error
    return _result(
        fitter, (rate, error, status, float(verdict.residual)), audit.sizes.met, audit.horizon, bool(closed)
    )


def _result(
    fitter: Fitter, numbers: tuple[float, float, Status, float], met: int, horizon: int, closed: bool
) -> Stationary:
    mixture, rule = (
        Mixture(*(np.asarray(field)[: fitter.size] for field in fitter.mixture)),
        fitter.operator.rule,
    )
    numerics = Numerics(rule.cut, int(rule.level), met, horizon, closed, fitter.operator.turns.counts)
    return Stationary(*numbers, numerics, mixture=mixture, history=fitter.history)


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
    if verdict.quadrature_error > verdict.error / 3:
        shortfall = Status.QUADRATURE
    else:
        shortfall = Status.STEP_LIMIT if fitter.steps >= fitter.settings.max_steps else Status.STALLED
    evidence = Evidence(
        rate,
        verdict.error if np.isfinite(verdict.error) else np.nan,
        resolved=verdict.residual <= loosest_residual(tol),
        nil=closed and abs(rate) < ZERO_WITHIN * verdict.error,
        mixes=not verdict.memory > FORGOTTEN,
        strayed=strayed,
        least_rate=math.sqrt(max(verdict.residual, aims(tol, True)[0])),
    )
    return Status(judge(evidence, tol, shortfall))
