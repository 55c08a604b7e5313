"""L on ever finer meshes of nodes, for the spectrum and the correlations of a solution."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Array

from ..fit.nodes.plan import NodePlan
from ..fit.nodes.refinement import MOST_ENTRIES
from ..operator.nodes.chain import field_values
from ..operator.nodes.levels import Meshes
from ..operator.nodes.mesh import TooLarge
from ..operator.nodes.modes import Modes
from ..solution.solution import Solution
from ..systems.problem import Problem

# Meshes beyond those of the solution itself.
_FURTHER = 3


class OnMesh:
    def __init__(self, meshes: Meshes, number: int, radius: float):
        self.problem = meshes.problem
        self.modes = Modes(self.problem, meshes.mesh(number, radius))
        self.x = np.asarray(self.problem.point(self.modes.mesh.nodes.points))
        self.volume = self.modes.mesh.nodes.volumes * np.prod(self.problem.widths)

    def eigenpairs(self, k: int) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        values, vectors = self.modes.eigenpairs(k + 1)
        # One more step of L turns the masses at the nodes into a function of any point.
        fields = [[self.modes.image(part(vector)) for part in (np.real, np.imag)] for vector in vectors.T[:k]]
        lower, widths = map(np.asarray, (self.problem.system.domain[0], self.problem.widths))

        def functions(x: np.ndarray) -> np.ndarray:
            u = (x - lower) / widths
            return np.stack(
                [field_values(real, u) + 1j * field_values(imaginary, u) for real, imaginary in fields], 1
            )

        return values, functions

    def autocorrelation(
        self, solution: Solution, observable: Callable[[Array], Any], lags: int
    ) -> np.ndarray:
        # The solution's density starts the eigensolver, so that separate attractors keep their shares.
        return self.modes.autocorrelation(
            self.modes.leading(self.volume * np.asarray(solution.density(self.x))), observable, lags
        )


def finer_meshes(plan: NodePlan, problem: Problem) -> Iterator[OnMesh]:
    """From the solution's coarser mesh on, while they fit in memory."""
    meshes = Meshes(problem, MOST_ENTRIES)
    for number in range(plan.level - 1, plan.level + 1 + _FURTHER):
        try:
            yield OnMesh(meshes, number, plan.kicks[1].windowing.radius)
        except TooLarge:
            if number < plan.level:
                raise ValueError(
                    "noise is too weak for nodes. Give the noise that solution was solved for."
                ) from None
            return
