"""The one judge of convergence, and its reasons."""

from enum import IntEnum
from typing import Any, NamedTuple

from .._numerics.grids import module_of


class Status(IntEnum):
    """The outcome of a solve. `Status(code).message` names the cause and what to try."""

    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2
    TOO_RARE = 3
    SLOW_MIXING = 4
    SEPARATE_ATTRACTORS = 5
    QUADRATURE = 6
    TOO_FAR = 7
    PAPER_INACCURATE = 8
    FAILED = 9
    TIME_LIMIT = 10
    WORK_LIMIT = 11
    GRID_LIMIT = 12
    TOO_COARSE = 13

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.STEP_LIMIT: "the fit reached max_steps before tol was met. Raise max_steps or tol.",
    Status.STALLED: (
        "the residual stopped falling before tol was met. Raise tol, or max_size if the basis has reached "
        "it, or compare with simulate."
    ),
    Status.TOO_RARE: (
        "escape is too rare to resolve: γ lies far below the residual of the fit, so trust it only to its "
        "error bar. Use rare_escape for γ, or nodes in up to three dimensions."
    ),
    Status.SLOW_MIXING: (
        "trajectories do not forget their start, so the domain holds separate attractors or nearly so, and "
        "their shares of the density are not known. Give each its own domain, or use stronger noise."
    ),
    Status.SEPARATE_ATTRACTORS: (
        "trajectories linger where the fitted density is nil, so the domain holds separate attractors and "
        "this may not be the longest-lived one. Give each its own domain, or use stronger noise."
    ),
    Status.QUADRATURE: (
        "the quadrature of L did not settle, because the noise is very weak or uneven, a variable is very slow, or "
        "the map jumps or bends sharply. Raise tol or max_memory, use stronger noise, or use "
        'operator="particles".'
    ),
    Status.TOO_FAR: (
        "the parameters are too far from those of the starting solution. Call solve at the new ones, or for exits "
        "first_exit."
    ),
    Status.PAPER_INACCURATE: 'the paper\'s fixed basis cannot give γ this accurately. Use method="refined".',
    Status.FAILED: "the fit broke down. Check that the map is finite on the domain, and compare with simulate.",
    Status.TIME_LIMIT: "max_seconds ran out before tol was met, and this is the best so far. Raise it, or tol.",
    Status.WORK_LIMIT: (
        "the particles would need many minutes to meet tol, since escape is rare, mixing is slow or the map is dear. "
        "Raise tol, or give max_seconds to let them run on; for a small γ use rare_escape."
    ),
    Status.GRID_LIMIT: (
        "the grid did not resolve the problem within max_memory and a few minutes, because the noise is very weak "
        "or the system jumps. Raise tol or max_memory, or use stronger noise."
    ),
    Status.TOO_COARSE: (
        "the grid does not resolve this system and noise. Call make_grid again, with these parameters and this noise "
        "among those that it lists."
    ),
}


class Evidence(NamedTuple):
    """What a method has found out about its own result."""

    escape_rate: Any
    error: Any
    resolved: Any
    """Whether the density is as good as `tol` asks."""
    nil: Any = False
    """Whether escape is known to be absent, or too rare to matter, so that γ needs no relative precision."""
    mixes: Any = True
    """Whether trajectories forget their start, so that ρ is unique."""
    strayed: Any = False
    """Whether they linger where ρ is nil."""
    least_rate: Any = -float("inf")
    """The method cannot resolve a γ below this."""


def judge(evidence: Evidence, tol: Any, shortfall: Status) -> Any:
    """The code of a `Status`; in NumPy or JAX. `shortfall` names what kept the caller from trying harder."""
    xp = module_of(evidence)
    rate, error, resolved, nil, mixes, strayed, least_rate = map(xp.asarray, evidence)
    verdicts = {
        Status.FAILED: xp.isnan(rate + error) & (shortfall != Status.TOO_FAR),
        Status.SLOW_MIXING: ~mixes,
        Status.SEPARATE_ATTRACTORS: strayed,
        Status.CONVERGED: resolved & (nil | (error <= tol * rate)) & xp.isfinite(error),
        Status.TOO_RARE: resolved & (rate < least_rate),
    }
    return xp.select(list(verdicts.values()), list(map(int, verdicts)), int(shortfall))[()]
