"""Subleading eigenpairs of L, and autocorrelations, on ever finer forms of L until two in a row agree."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import count, fraction, points, positive, warn
from .._display import Tabulated, with_progress
from .._numerics.budget import Budget
from ..operator import FlowPlan, GridPlan, OnCells, Settled, ever_finer_operators, evolutions_near
from ..operator.modes import correlations
from ..operator.pieces.shapes import Numerics
from ..operator.status import Status
from ..solution.solution import Solution, check_solution
from ..solution.solve import solved
from ..systems.flow import Flow
from ..systems.functions import check_observable
from ..systems.map import Map
from ..systems.problem import Problem, make_problem
from ..systems.region import Region
from ..systems.system import region_of
from .galerkin import growing_bases

_MOST_DIMENSIONS = {"nodes": 3, "pieces": 16}
# A flow's rates are known to this share of the fastest of them.
_RESOLVED = 1e-11


class Discretized(Protocol):
    """L as a matrix, by either operator."""

    @property
    def x(self) -> np.ndarray: ...

    @property
    def volume(self) -> np.ndarray:
        """With the points `x`, a quadrature for the eigenfunctions."""

    def eigenpairs(self, k: int) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The largest eigenvalues in order, and a function that gives the first `k` eigenfunctions."""

    def autocorrelation(
        self, solution: Solution, observable: Callable[[Array], Any], lags: int
    ) -> np.ndarray: ...


class _Matrix:
    def __init__(self, operator: Settled | OnCells):
        self.operator, self.x, self.volume = (
            operator,
            np.asarray(operator.points),
            np.asarray(operator.volumes),
        )

    def eigenpairs(self, k: int) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        values, vectors = self.operator._eigenpairs(k + 1)
        # One more step of L turns the masses at the nodes into a function of any point.
        parts = [
            (self.operator._image(vector.real), self.operator._image(vector.imag)) for vector in vectors.T[:k]
        ]
        return values, lambda x: np.stack([real(x) + 1j * imaginary(x) for real, imaginary in parts], 1)

    def autocorrelation(
        self, solution: Solution, observable: Callable[[Array], Any], lags: int
    ) -> np.ndarray:
        return correlations(self.operator, self.operator._stationary(solution.density), observable, lags)


def _without_particles(solution: Solution, problem: Problem, progress: bool | None) -> Solution:
    """They give no matrix for L, so the problem is solved again."""
    settings, refusal = solution.settings._replace(tol=solution.settings.tol_on_particles), None
    for operator in (name for name, most in _MOST_DIMENSIONS.items() if problem.dim <= most):
        try:
            again = solved(problem, settings._replace(operator=operator), Budget(), progress)
            if again.status != Status.GRID_LIMIT:
                return again
        except ValueError as error:
            refusal = error
    raise ValueError(
        "solution is by particles, and this problem is too large for nodes or pieces, which eigenvalues need. Take "
        "correlations from trajectories of your own, started at solution.sample."
    ) from refusal


def _ever_finer(
    solution: Solution,
    system: Map | Flow,
    noise: Any,
    max_functions: Any,
    progress: bool | None,
    time: float | None = None,
) -> tuple[Solution, Iterator[Discretized]]:
    problem, max_functions = make_problem(system, noise), count("max_functions", max_functions)
    check_solution(solution, system)
    if solution.operator == "particles":
        solution = _without_particles(solution, problem, progress)
    if isinstance(solution._plan, FlowPlan):
        return solution, with_progress(
            map(_Matrix, evolutions_near(solution._plan.grid, problem, time)), progress, "grids", "grid"
        )
    if isinstance(numerics := solution._plan, GridPlan):
        operators = ever_finer_operators(problem, solution.settings.tol)
        return solution, with_progress(map(_Matrix, operators), progress, "grids", "grid")
    assert isinstance(numerics, Numerics)
    return solution, with_progress(
        growing_bases(solution, numerics, problem, max_functions), progress, "bases", "basis"
    )


def _limit(solution: Solution) -> str:
    return (
        "on the finest grid. Raise tol"
        if solution.operator == "nodes"
        else "at max_functions. Raise it or tol"
    )


@dataclass(frozen=True, repr=False, eq=False)
class Spectrum(Tabulated):
    """The leading eigenvalues of L, with their eigenfunctions."""

    eigenvalues: np.ndarray
    """By decreasing modulus; of a complex pair, the upper one first. The first is e^(−γ).

    For a flow they are rates, those of its generator, by decreasing real part. The first is then −γ."""
    eigenvalue_errors: np.ndarray
    """How far each moved when the grid or the basis was last refined."""
    converged: bool
    """Whether that was within `tol` for all of them."""
    _functions: Callable[[np.ndarray], np.ndarray]
    _scales: np.ndarray
    _region: Region

    def eigenfunctions(self, x: Any) -> np.ndarray:
        """The right eigenfunctions at points of shape (..., d), as a complex array of shape (..., k).

        Each has ∫|g| = 1 over the domain, and is real and positive where its modulus is largest.
        """
        x = np.asarray(self._region.wrap(points(x, self._region.dim)))
        values = self._scales * self._functions(x.reshape(-1, x.shape[-1]))
        return (
            values.reshape(*x.shape[:-1], len(self.eigenvalues))
            * np.asarray(self._region.inside(x))[..., None]
        )

    def _rows(self) -> list[tuple[str, str]]:
        pairs = enumerate(zip(self.eigenvalues, self.eigenvalue_errors, strict=True))
        rows = [(f"eigenvalue {i}", f"{value:.5f} ± {error:.0e}") for i, (value, error) in pairs]
        return [*rows, ("converged", "yes" if self.converged else "no")]


def spectrum(
    solution: Solution,
    system: Map | Flow,
    noise: Any,
    k: int = 3,
    tol: float = 3e-3,
    *,
    max_functions: int = 4000,
    progress: bool | None = None,
) -> Spectrum:
    """The `k` eigenvalues of L of largest modulus, and their eigenfunctions.

    Args:
        solution: A result of `solve`, whose operator is used. After particles, nodes or pieces solve it again.
        system: The map or the flow that it was solved for.
        noise: The noise that it was solved for.
        k: How many eigenvalues, counting the leading one.
        tol: The relative error wanted in each.
        max_functions: With pieces, the largest basis. If `tol` cannot be met, a `ConvergenceWarning` says so.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.

    Examples:
        >>> result = jp.spectrum(jp.solve(jp.lozi(), 0.1), jp.lozi(), 0.1)
        >>> f"{result.eigenvalues[0].real:.3f}", result.eigenfunctions([0.0, 0.5]).shape
        ('0.937', (3,))
    """
    k, tol, previous = count("k", k), fraction("tol", tol), np.array([np.inf])
    solution, forms = _ever_finer(solution, system, noise, max_functions, progress)
    for form in forms:
        values, functions = form.eigenpairs(k)
        errors, previous, values = np.abs(values[:k, None] - previous).min(1), values, values[:k]
        # A flow's first rate may be zero.
        slack = _RESOLVED * np.abs(previous).max() * solution._continuous
        if converged := len(values) == k and bool((errors <= tol * np.abs(values) + slack).all()):
            break
    else:
        warn(f"The eigenvalues still moved by {errors.max():.0e} {_limit(solution)}, or lower k.")
    if solution._continuous and abs(values[0] + solution.escape_rate) <= errors[0] + slack:
        values[0], errors[0] = -solution.escape_rate, solution.escape_rate_error
    errors = np.maximum(errors, slack * (np.arange(len(errors)) > 0))
    if converged and solution._continuous and (lost := errors[1:] > np.abs(values[1:]) / 2).any():
        converged = False
        warn(f"Rate {1 + np.argmax(lost)} is too slow to resolve. Take γ of a domain that holds one well.")
    samples = functions(form.x) * (form.volume > 0)[:, None]
    peaks = samples[np.abs(samples).argmax(0), np.arange(len(values))]
    scales = np.abs(peaks) / peaks / (form.volume @ np.abs(samples))
    return Spectrum(values.astype(complex), errors, converged, functions, scales, region_of(system))


def autocorrelation(
    solution: Solution,
    system: Map | Flow,
    noise: Any,
    observable: Callable[[Array], Any],
    max_lag: int = 20,
    tol: float = 3e-3,
    *,
    max_functions: int = 4000,
    progress: bool | None = None,
    interval: float | None = None,
) -> np.ndarray:
    """C(t) = ∫ δa (e^γ L)^t (δa ρ) for t = 0 … `max_lag`, where δa = a − ⟨a⟩.

    This is the covariance of a(x) with its value t steps later, over the trajectories that start from ρ and
    survive that long. C(0) is the variance; divide by it for the normalised form.

    Args:
        solution: A result of `solve`.
        system: The map or the flow that it was solved for.
        noise: The noise that it was solved for.
        observable: a, from one point to one number.
        max_lag: The last t.
        tol: The error wanted, relative to C(0).
        max_functions: With pieces, the largest basis. If `tol` cannot be met, a `ConvergenceWarning` says so.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.
        interval: For a flow, the time between two lags; 1 by default.
    """
    if interval is not None and not isinstance(system, Flow):
        raise ValueError("interval is for a Flow. Leave it out for a map.")
    time = 1.0 if interval is None else positive("interval", interval)
    solution, forms = _ever_finer(solution, system, noise, max_functions, progress, time)
    lags, tol = count("max_lag", max_lag, 0) + 1, fraction("tol", tol)
    checked, previous = check_observable(observable, system.dim), np.full(lags, np.inf)
    value = jax.eval_shape(checked, jnp.zeros(system.dim))
    if getattr(value, "size", 0) != 1 or jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise ValueError("observable must return one real number; take one component at a time.")
    for form in forms:
        result = form.autocorrelation(solution, checked, lags)
        change, previous = np.abs(result - previous).max(), result
        if change <= tol * result[0]:
            return result
    warn(f"The autocorrelation still moved by {change / result[0]:.0e} of C(0) {_limit(solution)}.")
    return result
