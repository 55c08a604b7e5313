"""What two meshes say of the error, and how fine and wide the first ones should be."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array

from .chain import Nodes
from .eigenpair import Eigenpair, least_resolved
from .kick import REFINEMENT

NEGLIGIBLE = 1e-15
"""A γ that could not be resolved is reported as zero only if it is known to be below this."""

RADII = {1: (11.0, 30.0), 2: (6.3, 10.0, 13.5, 20.0, 30.0)}
"""Each half kick is cut off at one of these many σ. A rare event may be a single kick, and needs a wide one."""

BEYOND_DOUBT = 1e-19
"""A γ below this with the narrowest cut is negligible with any."""

COARSE_SLACK = 30
"""The first mesh only checks the second, so it may be solved this much less exactly."""

# The share of a well must be this exact, in proportion or else absolutely.
_SHARE_TOL, _LEAST_SHARE = 1e-3, {1: 1e-200, 2: 1e-30}
# Two meshes can agree by luck, so the error bar is never below this share of the one asked for.
_LUCK = 0.01
# The error from a blur can fall as slowly as its σ, and is then this multiple of the change between levels.
_BLUR_MARGIN = 1 / (REFINEMENT - 1)


def first_number(tol: float) -> int:
    """The level of the coarser mesh, such that it and the next usually suffice."""
    return int(np.clip(math.ceil(math.log10(5e-6 / tol) / 1.5), 0, 2))


def aims_for(tol: float) -> tuple[float, float]:
    """Those of the eigensolver and of the power steps, far below `tol`."""
    return tol / 1000, min(tol, 5e-3) / 100


def sees_escape(pair: Eigenpair, tol: float) -> bool:
    """Whether the kicks' cut-off is wide enough for γ."""
    return pair.escape_rate > 0 and pair.truncation < min(tol, 1e-3) / 10


def radii_for(rate: float, radii: list[float]) -> list[float]:
    """Those that suffice, given the γ that a narrower cut saw, which is a lower bound."""
    return [radius for radius in radii if least_resolved(radius) < min(rate, np.exp(-rate))]


def rate_and_error(coarse: Eigenpair, fine: Eigenpair, tol: Any, negligible: Any) -> tuple[Any, Any]:
    """γ and its error bar, from two meshes; in NumPy or JAX."""
    margin, rate = _BLUR_MARGIN if any(fine.fields.kick.windowing.blurred) else 1.0, abs(fine.escape_rate)
    error = margin * abs(fine.escape_rate - coarse.escape_rate) + fine.flaw + _LUCK * tol * rate
    zero, unseen = rate <= negligible, (rate == 0) & (negligible < 0)
    return rate * ~zero, error + zero * negligible + unseen * 4 * NEGLIGIBLE


def meets(rate: Any, error: Any, tol: float) -> Any:
    return (error <= tol * rate) | ((rate == 0) & (error <= 3 * NEGLIGIBLE))


def shares_known(pair: Eigenpair, other: Eigenpair | None = None) -> Any:
    """Whether the share of each well is determined, and agrees with that on another mesh."""
    errors = pair.share_errors + abs((other or pair).shares - pair.shares)
    return (errors <= _SHARE_TOL * pair.shares + _LEAST_SHARE[len(pair.fields.kick.second)]).all()


def allowed_distance(tol: float, blurred: bool) -> float:
    """Between two meshes. The finer one is nearer the truth: threefold or more if blurred, and far more if not."""
    return max(tol / 10, 2.5e-4) if blurred else max(tol, 1e-5) / 100


def gap(nodes: Nodes, masses: Array, values: Array) -> tuple[Any, Any]:
    """How far the `masses` at some nodes are from another density's `values` there: in L¹, and as the distance d."""
    volumes = nodes.volumes
    # The masses are within the error of one kick's quadrature of their own field.
    errors = values - masses / (volumes + (volumes == 0))
    return volumes @ abs(errors), volumes @ errors**2 / (volumes @ values**2)
