"""The paper's distance between two densities."""

from typing import Any

import numpy as np


def _same_holes(*results: Any) -> bool:
    first, second = (np.asarray(result._region.holes) for result in results)
    return first.shape == second.shape and np.allclose(first, second, 1e-12, 0)


def distance(solution: Any, reference: Any) -> float:
    """d = ∫(ρ − ρ_ref)² / ∫ρ_ref² over the domain. This is a squared norm: d = 0.05 is an error of 22%.

    Either argument may come from `solve`, `solve_on_grid` or `simulate`. A histogram adds its own shot
    noise, about 1/(steps · bin volume · ∫ρ²).

    Examples:
        >>> reference = jp.solve_on_grid(jp.lozi(), 0.1)
        >>> jp.distance(jp.solve(jp.lozi(), 0.1), reference) < 1e-6
        True
    """
    for name, result in [("solution", solution), ("reference", reference)]:
        if not hasattr(result, "_quadrature"):
            raise ValueError(
                f"{name} must be a result of solve, solve_on_grid or simulate, not {type(result).__name__}."
            )
    if not (np.array_equal(solution.domain, reference.domain) and _same_holes(solution, reference)):
        raise ValueError(
            "solution and reference have different domains or holes, which normalise ρ differently. Use one domain."
        )
    # Bins first, since a histogram is constant on each; then a grid, which covers the whole domain.
    ranked = sorted(
        [reference, solution], key=lambda r: (not hasattr(r, "histogram"), hasattr(r, "partition"))
    )
    x, volumes = map(np.asarray, ranked[0]._quadrature())
    ours, theirs = np.asarray(solution.density(x)), np.asarray(reference.density(x))
    if not hasattr(ranked[0], "partition"):
        return float(volumes @ (ours - theirs) ** 2 / (volumes @ theirs**2))
    # Each mixture's points reach only where it lives, so each integrates its share of the difference.
    other, other_volumes = map(np.asarray, solution._quadrature())
    ours_there, theirs_there = np.asarray(solution.density(other)), np.asarray(reference.density(other))

    def share(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (first - second) ** 2 * np.abs(first) / (np.abs(first) + np.abs(second) + np.finfo(float).tiny)

    return float(
        (volumes @ share(theirs, ours) + other_volumes @ share(ours_there, theirs_there))
        / (volumes @ theirs**2)
    )
