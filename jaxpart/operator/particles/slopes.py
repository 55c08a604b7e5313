"""Derivatives on particles: inside JAX's transformations at a fixed effort, and outside them to a tolerance."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..._checks import is_traced
from ..._numerics.batches import loop_length, on_ladder
from ..._numerics.derivatives import first_order, held
from ..._numerics.devices import on_cpu
from ..._numerics.random import bits
from ...systems.problem import Problem
from .credits import Task, as_vector, credit, unscored
from .swarm import ParticlePlan, Swarm

# The steps that a population holds have at most so many numbers, unless it would have fewer walkers than this.
_HELD_NUMBERS, _LEAST_SIZE = 2**23, 256
# Inside a transformation nothing checks the bias, so a block is so many memories long.
_MEMORIES = 2


def check_scored(problem: Problem, moving: tuple[int, ...], lacking: Any) -> None:
    """Raises if a parameter is among the numbers that are `lacking` a score."""
    leaves = dict.fromkeys(range(len(jax.tree.leaves(problem))), False)
    leaves |= {
        k: np.isnan(leaf).any()
        for k, leaf in enumerate(
            jax.tree.leaves(as_vector(problem, moving)[1](jnp.where(lacking, jnp.nan, 0.0)))
        )
        if k in moving
    }
    system, noise = jax.tree.unflatten(jax.tree.structure(problem), leaves.values())
    if any(jax.tree.leaves((system.params, noise.constants))):
        raise ValueError(
            "noise is singular, and a parameter moves the state in a direction that has none, so particles have no "
            'derivative in it. Hold it fixed, add a little noise there, or use operator="nodes".'
        )


def make_task(plan: ParticlePlan, block: int, dim: int, **fields: Any) -> tuple[Task, int]:
    """For blocks of at least this length; and how many walkers of each population take part."""
    stride = min(1 << plan.stride.bit_length() - 1, 8)
    legs, size = plan.whole_periods(on_ladder(math.ceil(block / stride), 3, 2), stride), plan.size
    while (
        size > _LEAST_SIZE and 3 * legs * stride * size * (dim + 2) * (1 if on_cpu() else 8) > _HELD_NUMBERS
    ):
        size //= 2
    return Task(legs=legs, stride=stride, integrates=plan.integrates, **fields), size


def _jacobian(
    plan: ParticlePlan, fields: dict[str, Any], problem: Problem, swarm: Swarm, constants: Any
) -> Array:
    task, size = make_task(plan, _MEMORIES * plan.memory, problem.dim, horizons=1, **fields)
    blocks = math.ceil(plan.steps * plan.size / (size * task.legs * task.stride))
    streams = bits(1, np.arange(len(swarm.points)))
    sums = credit(problem, task, constants, loop_length(blocks), swarm.walkers(size), streams)[1]
    return sums.slopes.sum((0, 1)) / sums.counts.sum()


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _moving(plan: ParticlePlan, observable: Any, value: Array, problem: Problem, rest: Any) -> Array:
    return value


@partial(_moving.defjvp, symbolic_zeros=True)
def _moving_jvp(plan: ParticlePlan, observable: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, changes = primals[0], jax.tree.leaves(tangents[1])
    problem, (swarm, constants) = jax.tree.map(first_order, primals[1]), jax.lax.stop_gradient(primals[2])
    direct = jnp.zeros_like(value) if isinstance(tangents[0], SymbolicZero) else tangents[0]
    moving = tuple(
        k for k, t in enumerate(changes) if not isinstance(t, SymbolicZero) and t.dtype.kind == "f"
    )
    if not moving:
        return value, direct
    lacking = held(unscored, problem, swarm.points[0, :256].T, moving=moving)
    if not is_traced(lacking):
        check_scored(problem, moving, lacking)

    # Checkpointed, so that a gradient runs the walkers only for those results that it uses.
    @jax.checkpoint
    def change(problem: Problem, swarm: Swarm, constants: Any, lacking: Array, vector: Array) -> Array:
        fields = {"moving": moving, "observable": observable}
        return jnp.where(lacking, jnp.nan, _jacobian(plan, fields, problem, swarm, constants)) @ vector

    return value, direct + change(
        problem, swarm, constants, lacking, ravel_pytree([changes[k] for k in moving])[0]
    )


def with_slopes(
    value: Any, plan: ParticlePlan, swarm: Swarm, observable: Callable[[Array], Any] | None
) -> Any:
    """γ, or the average of an observable, with its derivatives in the plan's `source`."""
    if (problem := plan.source) is None or not is_traced(problem):
        return value
    plan = dataclasses.replace(plan, source=None)
    if observable is None:
        loss = jax.lax.stop_gradient(-jnp.expm1(-value))
        return value + (_moving(plan, None, loss[None], problem, (swarm, 1.0))[0] - loss) / (1 - loss)

    def numbers(tree: Any) -> tuple[Array, Callable[[Array], Any]]:
        parts, unravel = ravel_pytree(
            jax.tree.map(lambda z: (z.real, z.imag) if jnp.iscomplexobj(z) else z, tree)
        )
        return parts, lambda parts: jax.tree.map(
            lambda z, new: new[0] + 1j * new[1] if jnp.iscomplexobj(z) else new, tree, unravel(parts)
        )

    pure, constants = jax.closure_convert(lambda x: numbers(observable(x))[0], jnp.zeros(problem.dim))
    vector, restored = numbers(value)
    return restored(_moving(plan, pure, vector, problem, (swarm, tuple(constants))))


@jax.custom_jvp
def without_slopes(value: Array, problem: Problem) -> Array:
    """For the Gaussians' values, which must not pass for constants."""
    return value


@partial(without_slopes.defjvp, symbolic_zeros=True)
def _refuse(primals: Any, tangents: Any) -> tuple[Array, Array]:
    if all(isinstance(tangent, SymbolicZero) for tangent in jax.tree.leaves(tangents[1])):
        return primals[0], tangents[0]
    raise ValueError(
        "solution is by particles, whose density has no derivatives in the problem. Differentiate the average of a "
        'bump, or solve with operator="nodes" or "pieces".'
    )
