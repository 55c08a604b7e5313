"""L on the cells that carry ρ, with what its spectrum and its correlations need. It runs on the host."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.budget import Budget, TooLarge
from ..._numerics.compiling import kernel
from ...systems.problem import Problem
from ..modes import eigenpairs
from ..transfer import TransferOperator
from .density import as_patchwork, at_gauss_nodes
from .eigenpair import Eigenpair, held_pair
from .grid import MapGrid
from .making import LEAST_TOL, find_grid
from .operator import OnGrid, frozen_operator, is_check, rules_of
from .sources import fitted_to

# Ever finer grids are made for these shares of a solution's tol, since other eigenfunctions have finer features than ρ.
_FINER = 0.1, 1e-3, 1e-5


@kernel
def _stepped(operator: OnGrid, masses: Array) -> Array:
    return operator.step(masses)


@kernel(brief=True)
def _landed(grid: MapGrid, operator: OnGrid, masses: Array) -> Float[Array, "cells nodes"]:
    return at_gauss_nodes(operator.landed(masses), rules_of(grid, is_check(grid, operator.sources)))


class Settled(TransferOperator):
    """In the user's coordinates, and with its stationary masses."""

    points: Float[Array, "n d"]
    volumes: Float[Array, " n"]
    leaks: Float[Array, "n exits"]
    _masses: Float[np.ndarray, " n"]
    _grid: MapGrid
    _operator: OnGrid
    _domain: Any

    def step(self, masses: Array) -> Array:
        return _stepped(self._operator, masses)

    def step_back(self, values: Array) -> Array:
        return self._operator.step_back(values)

    def _eigenpairs(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        return eigenpairs(self, k)

    def _stationary(self, density: Callable[[Array], Any]) -> np.ndarray:
        return self._masses

    def _image(self, masses: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """L of the masses as a function of any points, up to a factor."""
        lower, upper = self._domain
        image = as_patchwork(self._grid, _landed(self._grid, self._operator, masses))
        return lambda x: np.asarray(image.signed((x - lower) / (upper - lower)))


def _settled(grid: MapGrid, problem: Problem, pair: Eigenpair, check: bool) -> Settled:
    grid = fitted_to(grid, problem)
    operator = frozen_operator(grid, problem, check)
    solved = jax.device_get(pair.check if check else pair.fine)
    lower, upper = jax.device_get(problem.system.domain)
    return Settled(
        points=lower + (upper - lower) * np.asarray(operator.points),
        volumes=np.prod(upper - lower) * np.asarray(operator.volumes),
        leaks=operator.leaks,
        _masses=solved.state.shares @ solved.parts,
        _grid=grid,
        _operator=operator,
        _domain=(lower, upper),
    )


def settled_on(grid: MapGrid, problem: Problem) -> Settled:
    return _settled(grid, problem, held_pair(fitted_to(grid, problem), problem), check=False)


def ever_finer_operators(problem: Problem, tol: float) -> Iterator[Settled]:
    """At the two orders of one grid after another, for as long as those can be afforded."""
    last = None
    for share in _FINER:
        try:
            grid, [pair] = find_grid([problem], max(share * tol, LEAST_TOL), problem.dim == 1, Budget())
        except TooLarge:
            if last is None:
                raise ValueError(
                    "noise is too weak for nodes. Give the noise that solution was solved for."
                ) from None
            return
        # The same cells again would only agree with themselves.
        if not eqx.tree_equal(grid._edges, last):
            yield _settled(grid, problem, pair, check=True)
            yield _settled(grid, problem, pair, check=False)
        last = grid._edges
