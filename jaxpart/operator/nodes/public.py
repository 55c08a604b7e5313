"""The chain in the user's coordinates and without its padding."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._checks import is_traced
from ..._numerics.budget import Budget
from ..._numerics.compiling import kernel
from ..._numerics.krylov import begin_search
from ...systems.problem import Problem
from ..leading import arnoldi
from ..modes import eigenpairs
from ..transfer import TransferOperator, check_vector
from .accuracy import MOST_STEPS, first_number, radii_of
from .chain import Chain
from .density import Field
from .economies import ways_to_mesh
from .levels import chain_on
from .mesh import Mesh, TooLarge
from .plan import NodePlan

# The whole operator is padded to a multiple of this, which its loops then take at a time.
_BLOCK = 2**8
# Meshes beyond those of a solution.
_FURTHER = 3
_LEADING_TOL = 1e-9


@kernel(hot="large", static_argnames="back")
def _applied(chain: Chain, vector: Array, back: bool) -> Array:
    return chain.step_back(vector) if back else chain.step(vector)


@kernel
def _halfway(chain: Chain, masses: Array) -> Array:
    return chain.halfway(masses)


@kernel
def _leading(chain: Chain, start: Array, until: int) -> Array:
    return arnoldi(chain, begin_search(start), _LEADING_TOL, 0.0, until).vector


class OnNodes(TransferOperator):
    points: Float[Array, "n d"]
    volumes: Float[Array, " n"]
    leaks: Float[Array, "n exits"]
    _chain: Chain
    _domain: tuple[Float[Array, " d"], Float[Array, " d"]]

    def _padded(self, name: str, vector: Any) -> Any:
        xp, size = jnp if is_traced(vector) else np, self.volumes.shape[-1]
        return xp.pad(check_vector(name, vector, size), (0, self._chain.volumes.shape[-1] - size))

    def _apply(self, name: str, vector: Any, back: bool) -> Array:
        # A loop that ends at the last real node has no reverse derivative.
        chain = dataclasses.replace(self._chain, count=None) if is_traced((self, vector)) else self._chain
        return _applied(chain, self._padded(name, vector), back=back)[: self.volumes.shape[-1]]

    def step(self, masses: Float[Array, " n"]) -> Float[Array, " n"]:
        return self._apply("masses", masses, False)

    def step_back(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        return self._apply("values", values, True)

    @property
    def _signed(self) -> bool:
        return self._chain._signed

    def _eigenpairs(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        return eigenpairs(self, k)

    def _stationary(self, density: Callable[[Array], Any]) -> np.ndarray:
        """The masses of ρ. Separate attractors keep the shares that they have in the given `density`."""
        start = np.asarray(self.volumes) * np.asarray(density(self.points))
        masses = np.asarray(
            _leading(self._chain, self._padded("start", start), MOST_STEPS[self.points.shape[1] > 1])
        )
        return masses[: len(start)] / masses.sum()

    def _image(self, masses: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """L of the masses as a function of any points, up to a factor."""
        chain, (lower, upper) = self._chain, self._domain
        field = Field(
            chain.lattice,
            chain.kick,
            np.asarray(_halfway(chain, self._padded("masses", masses)))[None],
            np.ones(1),
        )
        return lambda x: field.values((x - lower) / (upper - lower))

    def __repr__(self) -> str:
        (size, dim), exits = self.points.shape[-2:], self.leaks.shape[-1]
        return f"TransferOperator on {size} points in {dim}-d, with {exits} exits"


def _on_nodes(problem: Problem, mesh: Mesh, whole: bool) -> OnNodes:
    size, (lower, upper) = len(mesh.nodes.points), jax.device_get(problem.system.domain)
    chain = chain_on(
        mesh, problem.noise.diagonal, whole, math.ceil(size / _BLOCK) * _BLOCK if whole else None
    )
    points, volumes = lower + (upper - lower) * mesh.nodes.points, mesh.nodes.volumes * np.prod(upper - lower)
    points, volumes, leaks = jax.device_put((points, volumes, np.asarray(chain.leaks)[:size]))
    return OnNodes(points, volumes, leaks, chain, (lower, upper))


def operators_near(plan: NodePlan, problem: Problem, from_finer: bool = False) -> Iterator[OnNodes]:
    """L where ρ has its mass, on ever finer meshes from one of a solution's own, for as long as they fit in memory."""
    ways = ways_to_mesh(problem, Budget())
    meshes = next(way for way in ways if way.economy <= plan.economy)
    for number in range(first := plan.level - 1 + from_finer, plan.level + 1 + _FURTHER):
        try:
            yield _on_nodes(problem, meshes.mesh(number, plan.kicks[1].windowing.radius), False)
        except TooLarge:
            if number == first:
                raise ValueError(
                    "noise is too weak for nodes. Give the noise that solution was solved for."
                ) from None
            return


def whole_chain(problem: Problem, tol: float, budget: Budget) -> OnNodes:
    """With no part of the domain left out."""
    *_, meshes = ways_to_mesh(problem, budget.granting(math.inf), everywhere=True)
    level = first_number(tol, problem.dim) + 1 + (not meshes.known.even and problem.dim <= 2)
    return _on_nodes(problem, meshes.mesh(level, radii_of(problem.dim)[0]), True)
