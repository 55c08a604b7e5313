"""The derivatives of γ at a point of a sweep, held as one vector: those in the noise, then those in the params."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.derivatives import ravel_floats
from ..operator import FlowPlan, GridPlan, carried_state
from ..operator.stationary import Stationary
from ..solution.answer import Answer
from ..solution.refit import carried
from ..solution.solution import Solution
from ..systems.noise import Noise
from ..systems.problem import Problem
from .plan import Plan


def _noise_with(noise: Noise, value: Array) -> Noise:
    """With another matrix, or for a function with a factor on it."""
    if noise.function is None:
        return dataclasses.replace(noise, matrix=(value + value.T) / 2)
    return noise.times(value)


def slopes_of(rate: Callable[[Problem], Array], problem: Problem) -> Array:
    """Pure, if `rate` is."""
    floats, unravel, rest = ravel_floats(problem.system.params)

    def moved(value: Array, floats: Array) -> Array:
        params = eqx.combine(unravel(floats), rest)
        system = eqx.tree_at(lambda s: s.params, problem.system, params, is_leaf=lambda x: x is None)
        return rate(Problem(system, _noise_with(problem.noise, value).following(system)))

    value = jnp.asarray(1.0 if problem.noise.function else problem.noise.matrix, float)
    return jnp.concatenate([part.ravel() for part in jax.grad(moved, (0, 1))(value, floats.astype(float))])


def _if_converged(state: Stationary) -> Array:
    return state.escape_rate * jnp.where(state.converged, 1.0, jnp.nan)


def slopes_on_grid(plan: GridPlan | FlowPlan, problem: Problem, tol: float) -> Array:
    """Pure, and NaN if the grid does not serve. γ needs no Gaussians."""
    return slopes_of(lambda moved: _if_converged(carried_state(plan, moved, tol)), problem)


def slopes_by_refit(answer: Answer, problem: Problem) -> np.ndarray:
    """NaN if the refit does not converge."""
    if isinstance(answer._plan, GridPlan | FlowPlan):
        tol = answer.settings.tol_on_grid(problem.system) if problem.continuous else answer.settings.tol
        return np.asarray(slopes_on_grid(answer._plan, problem, tol))
    assert isinstance(answer, Solution)
    return np.asarray(slopes_of(lambda moved: _if_converged(carried(answer, moved)), problem))


def sound(slopes: np.ndarray | None, problem: Problem) -> bool:
    """Particles have no derivative in a variance that is zero, and that is no failure."""
    if slopes is None:
        return False
    matrix = problem.noise.matrix
    singular = matrix is not None and np.linalg.matrix_rank(matrix) < problem.dim
    return bool(np.isfinite(slopes[problem.dim**2 * singular :]).all() and np.isfinite(slopes).any())


def unpack(plan: Plan, slopes: list[np.ndarray | None], shape: tuple[int, ...]) -> tuple[np.ndarray, Any]:
    """∂γ/∂Δ in the form in which the noise was given, and ∂γ/∂params, with the sweep's axes first."""
    leaves, structure = jax.tree.flatten(plan.systems[0].params)
    sizes = [np.size(leaf) * (leaf.dtype.kind == "f") for leaf in leaves]
    by_noise, by_params = [], []
    for index, vector in enumerate(slopes):
        matrix: Any = plan.problem(index).noise.matrix
        vector = np.full(np.size(matrix) + sum(sizes), np.nan) if vector is None else vector
        slope = vector[: np.size(matrix)].reshape(np.shape(matrix))
        if plan.form is None:
            by_noise.append(slope if matrix is None else slope[matrix != 0] @ matrix[matrix != 0])
        else:
            by_noise.append((np.trace(slope), np.diag(slope), slope)[plan.form])
        by_params.append(vector[np.size(matrix) :])
    parts = np.split(np.array(by_params), np.cumsum(sizes, dtype=int), 1)
    fields = [
        part.reshape(shape + leaf.shape) if size else None
        for part, leaf, size in zip(parts[:-1], leaves, sizes, strict=True)
    ]
    return np.reshape(by_noise, shape + np.shape(by_noise[0])), jax.tree.unflatten(structure, fields)
