"""What the tallies of independent populations say of γ, of the moments, and of their errors; in NumPy or JAX."""

import math
from typing import Any

from ..._numerics.grids import module_of
from ..status import Evidence
from .census import Frame, Tally

RARE = 1e-6
"""Below this γ the error that is asked for is a share of this, and not of γ."""

# The moments are held to this share of `tol`, on the scale of the density's width.
_MOMENTS = 0.1
# Two stretches of a run differ if they are this many standard errors apart, and this share of a width.
_SIGNIFICANT, _LEAST_DRIFT = 5.5, 1e-4
# The populations remember their starts if the sums of two stretches scatter this many times as much as the differences.
_REMEMBERS = 8.0
# A coordinate with no spread is given this share of its last width.
_LEAST_VARIANCE = 1e-12


def ratio(sums: Any, counts: Any) -> tuple[Any, Any]:
    """Over all the populations, with its standard error."""
    counts = counts.reshape(-1, *[1] * (sums.ndim - 1))
    value = sums.sum(0) / counts.sum()
    return value, (sums - value * counts).std(0, ddof=1) * len(sums) ** 0.5 / counts.sum()


def face_share(tally: Tally) -> Any:
    """One escape may pass several faces, and each then counts for this share of it."""
    return module_of(tally).minimum((tally.escapes.sum() + 1) / (tally.passed.sum() + 1), 1.0)


def losses(tally: Tally) -> Any:
    """The escapes, with the luck of their last kick taken out: the faces passed are replaced by their chances."""
    return tally.escapes + face_share(tally) * (tally.expected - tally.passed)


def copying_bias(loss: Any, memory: Any, size: int) -> Any:
    """A bound on the relative bias from copying survivors. It needs a copy to be made within the `memory`."""
    return module_of(loss, memory).minimum(loss * memory / 2, 1.0) / size


def rate_from(loss: Any, scatter: Any, steps: Any, bias: Any) -> tuple[Any, Any]:
    """γ and its error. One more escape is allowed for, since a way out that no walker took leaves no trace."""
    xp = module_of(loss)
    loss = xp.maximum(loss, 0.0)
    rate = -xp.log1p(-loss)
    return rate, xp.hypot((scatter + 1 / steps) / (1 - loss), bias * rate)


def centred(tally: Tally, frame: Frame) -> tuple[Frame, Any]:
    """The frame of the density itself, and each population's sums of the features in that frame."""
    xp, dim = module_of(tally), len(frame.center)
    first, second, weight = tally.features[:, :dim], tally.features[:, dim:], tally.weight[:, None]
    mean = first.sum(0) / weight.sum()
    width = xp.maximum(second.sum(0) / weight.sum() - mean**2, _LEAST_VARIANCE) ** 0.5
    sums = (first - mean * weight) / width, (second - 2 * mean * first + mean**2 * weight) / width**2
    return Frame(frame.center + frame.width * mean, frame.width * width), xp.concatenate(sums, 1)


def steady(early: Tally, late: Tally) -> Any:
    """Whether two stretches agree, and the populations have forgotten the different laws that they started from."""
    xp = module_of(early, late)
    first, second = (tally.features / tally.weight[:, None] for tally in (early, late))
    change, count = first - second, len(first)
    drifts = abs(change.mean(0)) > _SIGNIFICANT * change.std(0, ddof=1) / count**0.5 + _LEAST_DRIFT
    remembers = (first + second).var(0) > _REMEMBERS * change.var(0) + _LEAST_DRIFT**2
    (before, error), (after, other) = (ratio(tally.escapes, tally.steps) for tally in (early, late))
    slack = _SIGNIFICANT * (xp.hypot(error, other) + 1 / early.steps.sum() + 1 / late.steps.sum())
    return ~(drifts | remembers).any() & (abs(before - after) <= slack)


def _moment_error(tally: Tally, frame: Frame) -> Any:
    return ratio(centred(tally, frame)[1], tally.weight)[1].max()


def lengthening(tally: Tally, frame: Frame, tol: float, aim: float, closed: bool) -> float:
    """How many times as long the run must be for the moments to meet `tol`, and γ to meet the `aim`."""
    loss, scatter = ratio(losses(tally), tally.steps)
    allowed = aim * max(-math.log1p(-loss), RARE) * (1 - loss)
    # The scatter falls as the root of the length, and the allowance for one more escape as the length.
    half, unseen = scatter / allowed / 2, (not closed) / tally.steps.sum() / allowed
    return float(max(half + math.sqrt(half**2 + unseen), _moment_error(tally, frame) / (_MOMENTS * tol)) ** 2)


def weigh(tally: Tally, frame: Frame, bias: Any, tol: Any, closed: bool) -> Evidence:
    """A `closed` region has no way out."""
    xp = module_of(tally)
    rate, error = rate_from(*ratio(losses(tally), tally.steps), tally.steps.sum(), bias)
    error = xp.where(closed & (rate == 0), 0.0, error)
    # Less than one escape in the whole run says nothing of γ's digits.
    rate = xp.where(rate * tally.steps.sum() < 1, 0.0, rate)
    resolved = xp.hypot(_moment_error(tally, frame), bias / 2) <= _MOMENTS * tol
    return Evidence(rate, error, resolved, nil=error <= tol * RARE)
