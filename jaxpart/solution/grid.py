"""The leading eigenpair of L on quadrature nodes, with no Gaussians fitted to it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._checks import count, fraction, is_traced, warn
from .._display import progress_bar
from .._numerics.budget import Budget, TooLarge
from ..fit.settings import check_settings
from ..operator import (
    LEAST_TOL,
    FlowPlan,
    Grid,
    GridPlan,
    OnCells,
    Patchwork,
    Settled,
    check_grid,
    evolutions_near,
    find_states,
    settled_on,
    state_on,
)
from ..operator.modes import correlations
from ..operator.stationary import Stationary
from ..operator.status import Status
from ..systems.flow import Flow
from ..systems.functions import check_observable
from ..systems.map import Map
from ..systems.problem import Problem, hoisted, make_problem
from ..systems.remainders import hint_at_remainders
from .answer import Answer, answer_fields
from .pointwise import Pointwise

_DEFAULT_TOL = 1e-5


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class GridSolution(Pointwise):
    """The result of `solve_on_grid`. Its `escape_rate_error` comes from the change between two resolutions.

    It is a pytree, and its methods but for `eigenvalues` and `autocorrelation` are pure.
    """

    _problem: Problem
    _answer: Answer

    @property
    def status(self) -> Any:
        """The code of a `Status`."""
        return self._answer.status

    @property
    def message(self) -> str:
        """ "converged", or the cause of the failure and what to try."""
        return self._answer.message

    def density(self, x: Any) -> Any:
        """ρ at points of shape (..., d). It has mass 1 in the domain, and is zero outside."""
        values = self._answer.density(x)
        return values if is_traced(values) else np.array(values)

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(self._answer._density, Patchwork)
        points, volumes = self._answer._density.everywhere(jax.device_get(self._problem.region))
        return self.domain[0] + self._region.widths * points, volumes * self._region.widths.prod()

    def average(self, observable: Callable[[Any], Any]) -> Any:
        """⟨a⟩ = ∫ρ a over the domain, where `observable` maps one point to a number, an array or a pytree."""
        return self._answer.average(observable)

    def average_error(self, observable: Callable[[Any], Any]) -> Any:
        """The absolute error of `average`, as for a `Solution`."""
        return self._answer.average_error(observable)

    def _operator(self, caller: str, time: float | None = None) -> Settled | OnCells:
        if is_traced(self):
            raise ValueError(
                f"{caller} must be called outside jit, grad and vmap. Inside, use transfer_operator."
            )
        plan = self._answer._plan
        if isinstance(plan, FlowPlan):
            # The first has the lower order.
            return next(itertools.islice(evolutions_near(plan.grid, self._problem, time), 1, None))
        assert isinstance(plan, GridPlan)
        return settled_on(plan.grid, self._problem)

    def eigenvalues(self, k: int = 3) -> np.ndarray:
        """The `k` eigenvalues of L of largest modulus; of a complex pair, the upper one first.

        For a flow they are the slowest rates of its generator.
        """
        return self._operator("eigenvalues")._eigenpairs(count("k", k))[0]

    def autocorrelation(self, observable: Callable[[Any], Any], max_lag: int = 20) -> np.ndarray:
        """The covariance of a scalar observable with itself 0 to `max_lag` steps later, among survivors.

        For a flow a step is one unit of time.
        """
        checked = check_observable(observable, self.dim)
        lags = count("max_lag", max_lag, 0) + 1
        operator = self._operator("autocorrelation", time=1.0)
        return correlations(operator, operator._stationary(self.density), checked, lags)

    def _rows(self) -> list[tuple[str, str]]:
        if is_traced(self) or np.ndim(self.escape_rate):
            return [("escape rate", str(self.escape_rate)), ("converged", str(self.converged))]
        assert isinstance(self._answer._plan, GridPlan | FlowPlan)
        return [*super()._rows(), ("nodes", str(self._answer._plan.size))]


def _refined_state(problem: Problem, tol: float, max_entries: int, progress: bool | None) -> Stationary:
    if problem.dim > 2:
        raise ValueError(
            f"system has {problem.dim} dimensions, and without grid this serves one or two. Use solve or make_grid."
        )
    if is_traced(problem):
        raise ValueError(
            "system and noise must be concrete without grid. Under jit, grad or vmap, use make_grid."
        )
    hint_at_remainders(problem.system)
    with progress_bar(progress, "grid", unit="round") as bar:
        budget = Budget()
        budget.report = bar.update
        budget.entries = max_entries
        try:
            return find_states([problem], tol, budget)[0]
        except TooLarge:
            raise ValueError(
                f"noise is too weak or too uneven for a grid within the limit max_entries={max_entries}, or "
                f"within {budget.max_memory} GiB. Use solve, or raise max_entries."
            ) from None


def solve_on_grid(
    system: Map | Flow,
    noise: Any,
    tol: float | None = None,
    *,
    max_entries: int = 200_000_000,
    progress: bool | None = None,
    grid: Grid | None = None,
) -> GridSolution:
    """ρ and γ on quadrature nodes, without the partition and the Gaussians.

    With a `grid` it is pure, in up to three dimensions: jit, grad, jacfwd, hessian and vmap work, error bars included.
    Under a transformation nothing can warn, so check `converged`.

    Without one it serves one or two dimensions, and refines the nodes of `solve` until γ and ρ stop changing. If
    `max_entries` comes first, a `ConvergenceWarning` says so.

    Args:
        system: The map or the flow. For a flow, γ is per unit of time.
        noise: Δ, in any of the forms that `solve` takes.
        tol: The relative error wanted in γ: by default the grid's, or 1e-5. Less than 1e-8 counts as that.
        max_entries: Without a grid, the most entries in the kernel: the nodes, times those of the cell in which a step
            lands. A larger problem is refused.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.
        grid: From `make_grid`.

    Examples:
        >>> f"{jp.solve_on_grid(jp.lozi(), 0.1).escape_rate:.6f}"
        '0.065005'
    """
    tol = None if tol is None else max(fraction("tol", tol), LEAST_TOL)
    max_entries = count("max_entries", max_entries)
    problem = make_problem(system, noise)
    if grid is None:
        state = _refined_state(problem, tol or _DEFAULT_TOL, max_entries, progress)
    else:
        problem = hoisted(*problem)
        state = state_on(check_grid(grid, problem, whole=False), problem, tol)
    answer = Answer(**answer_fields(state, problem, check_settings(operator="nodes")))
    if not is_traced(state.status) and not state.converged:
        rate, error = jax.lax.stop_gradient((state.escape_rate, state.error))
        limit = "the nodes reached their limit. Raise max_entries or tol."
        cause = limit if state.status in (Status.QUADRATURE, Status.GRID_LIMIT) else answer.message
        warn(f"γ = {rate:.6g} ± {error:.1e} did not converge: {cause}")
    domain, region = system.domain, answer._region
    converged: Any = answer.converged
    if grid is None:
        domain, region = jax.device_get((domain, region))
        converged = bool(converged)
    return GridSolution(state.escape_rate, state.error, converged, domain, problem, answer, _region=region)
