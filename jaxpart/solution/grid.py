"""The leading eigenpair of L on quadrature nodes, with no Gaussians fitted to it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._checks import count, fraction, warn
from .._display import progress_bar
from .._numerics.budget import Budget
from ..fit.settings import check_settings
from ..operator import Density, NodePlan, OnNodes, TooLarge, find_stationary, operators_near
from ..operator.modes import correlations, eigenpairs
from ..operator.status import Status
from ..systems.functions import check_observable
from ..systems.map import Map, check_map
from ..systems.problem import Problem, make_problem
from ..systems.remainders import hint_at_remainders
from .answer import Answer, answer_fields
from .pointwise import Pointwise

# The operator leaves an error not far below this.
_LEAST_TOL = 1e-8


@dataclass(frozen=True, repr=False, eq=False)
class GridSolution(Pointwise):
    """The result of `solve_on_grid`. Its `escape_rate_error` comes from the change between the last two grids."""

    _problem: Problem
    _answer: Answer

    def _inside_density(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._answer.density(x))

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(self._answer._density, Density)
        points, volumes = self._answer._density.everywhere(jax.device_get(self._problem.region))
        return self.domain[0] + self._region.widths * points, volumes * self._region.widths.prod()

    def average(self, observable: Callable[[Any], Any]) -> Any:
        """⟨a⟩ = ∫ρ a over the domain, where `observable` maps one point to a number, an array or a pytree."""
        return self._answer.average(observable)

    def _operator(self) -> OnNodes:
        assert isinstance(self._answer._plan, NodePlan)
        return next(operators_near(self._answer._plan, self._problem, from_finer=True))

    def eigenvalues(self, k: int = 3) -> np.ndarray:
        """The `k` eigenvalues of L of largest modulus; of a complex pair, the upper one first."""
        return eigenpairs(self._operator(), count("k", k))[0]

    def autocorrelation(self, observable: Callable[[Any], Any], max_lag: int = 20) -> np.ndarray:
        """The covariance of a scalar observable with itself 0 to `max_lag` steps later, among survivors."""
        checked, lags, operator = (
            check_observable(observable, self.dim),
            count("max_lag", max_lag, 0) + 1,
            self._operator(),
        )
        return correlations(operator, operator._stationary(self.density), checked, lags)

    def _rows(self) -> list[tuple[str, str]]:
        assert isinstance(self._answer._plan, NodePlan)
        return [*super()._rows(), ("nodes", str(self._answer._plan.size))]


def solve_on_grid(
    system: Map,
    noise: Any,
    tol: float = 1e-5,
    *,
    max_entries: int = 200_000_000,
    progress: bool | None = None,
) -> GridSolution:
    """ρ and γ on quadrature nodes, in one or two dimensions.

    This is the operator that `solve` uses there, without the partition and the Gaussians. The nodes are
    refined until γ and ρ stop changing. If `max_entries` comes first, a `ConvergenceWarning` says so.

    Args:
        system: The map.
        noise: Δ, in any of the forms that `solve` takes.
        tol: The relative error wanted in γ. Less than 1e-8 counts as that.
        max_entries: The most entries in the kernel: the nodes times the points that a step reaches from each.
            A larger problem is refused.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.

    Examples:
        >>> f"{jp.solve_on_grid(jp.lozi(), 0.1).escape_rate:.6f}"
        '0.065005'
    """
    problem = make_problem(check_map(system, "solve_on_grid"), noise)
    tol, max_entries = max(fraction("tol", tol), _LEAST_TOL), count("max_entries", max_entries)
    if system.dim > 2:
        raise ValueError(
            f"system has {system.dim} dimensions, and a grid serves one or two. Use solve or simulate."
        )
    hint_at_remainders(system)
    with progress_bar(progress, "grid", unit="level") as bar:
        budget = Budget()
        budget.report = bar.update
        try:
            state = find_stationary(problem, tol, budget, max_entries)
        except TooLarge:
            raise ValueError(
                f"noise is too weak or too uneven for a grid within the limit max_entries={max_entries}, or "
                f"within {budget.max_memory} GiB. Use solve, or raise max_entries."
            ) from None
    answer = Answer(**answer_fields(state, problem, check_settings(tol=tol, operator="nodes")))
    if not state.converged:
        limit = "the nodes reached their limit. Raise max_entries or tol."
        cause = limit if state.status == Status.QUADRATURE else answer.message
        warn(f"γ = {state.escape_rate:.6g} ± {state.error:.1e} did not converge: {cause}")
    domain, region = jax.device_get((system.domain, answer._region))
    return GridSolution(
        state.escape_rate, state.error, bool(state.converged), domain, problem, answer, _region=region
    )
