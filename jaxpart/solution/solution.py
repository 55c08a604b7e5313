"""The result of a solve."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _checks
from .._display import Tabulated
from ..fit.nodes.refinement import Tiling
from ..fit.settings import Settings
from ..gaussians.integrals import negative_mass, quadrature
from ..gaussians.mixture import Mixture, draw, factors_of, from_units
from ..operator import Patchwork
from ..operator.stationary import Stationary
from ..partition.optimal import Partition, empty_partition
from ..storage.archive import Record, read_archive
from ..storage.record import from_record
from ..systems.flow import Flow
from ..systems.problem import Problem
from ..systems.system import System, region_of
from .answer import Answer, answer_fields


class Solution(Answer):
    """The stationary density ρ = Σ h φ and the escape rate γ. It is a pytree, and its methods are pure.

    On nodes ρ is first found as a polynomial on each cell. If `history` is empty, as for any flow, no Gaussians were
    fitted to it: they only sketch it, and the methods use the polynomials. They also do so if there are walls.
    """

    weights: Float[Array, " N"]
    """h, scaled so that ρ has mass 1 in the domain."""
    centers: Float[Array, "N d"]
    """The centres of the Gaussians."""
    covariances: Float[Array, "N d d"]
    """Their covariances."""
    history: Float[Array, " rounds"]
    """The residual after each round of the fit. It is empty where the Gaussians are the operator's own."""
    partition: Partition
    """The optimal partition that the fit started from. Unless pieces needed it, it may be unfinished or empty."""
    _tiling: Tiling | None = None

    @property
    def _fitted(self) -> bool:
        return not isinstance(self._density, Patchwork) or self._tiling is not None

    @property
    def _mixture(self) -> Mixture:
        _checks.require_x64()
        return Mixture(jnp.asarray(self.weights), jnp.asarray(self.centers), factors_of(self.covariances))

    @property
    def _state(self) -> Stationary:
        return super()._state._replace(mixture=self._mixture, tiling=self._tiling)

    @property
    def negative_mass(self) -> Float[Array, ""]:
        """∫ max(−ρ, 0). Refined weights are positive, so it is zero; the paper's weights need not be."""
        return negative_mass(self._mixture, self._wrapping) if self.method == "paper" else jnp.zeros(())

    def sample(self, key: Any, n: int) -> Float[Array, "n d"]:
        """`n` independent points from ρ; where ρ is negative, from its positive part."""
        key, n = _checks.random_key(key), _checks.count("n", n, least=0)
        if not self._sums_gaussians:
            return self.domain[0] + self._region.widths * self._outside_holes.draw(key, n)
        return draw(self._mixture, self._wrapping, key, n)

    def _quadrature(self) -> tuple[Array, Array]:
        if self._sums_gaussians:
            return quadrature(self._mixture, self._wrapping)
        assert isinstance(self._density, Patchwork)
        region = self._region
        points, volumes = self._density.quadrature(region.rescaled(0, 1))
        return region.lower + region.widths * points, volumes * region.widths.prod()

    def __repr__(self) -> str:
        return Tabulated.__repr__(self)

    def _rows(self) -> list[tuple[str, str]]:
        if _checks.is_traced(self) or np.ndim(self.escape_rate):
            return [("escape rate", str(self.escape_rate)), ("converged", str(self.converged))]
        if self.operator == "particles":
            origin = "fitted to the particles"
        elif self._sums_gaussians:
            origin = f"from a partition of {len(self.partition)}"
        elif self._fitted:
            origin = "fitted to the density"
        else:
            owner = "flow's" if self._continuous else "map's"
            origin = f"the operator's own, which only sketch the {owner} density"
        return [
            ("method", f"{self.method}, on {self.operator}"),
            ("escape rate", f"{self.escape_rate:.7g} ± {self.escape_rate_error:.1e}"),
            ("Gaussians", f"{len(self.weights)}, {origin}"),
            ("residual", f"{self.residual:.1e}"),
            ("negative mass", f"{self.negative_mass:.2g}"),
            (
                "converged",
                self.message.replace("converged", "yes", 1) if self.converged else f"no: {self.message}",
            ),
        ]


def make_solution(state: Stationary, problem: Problem, partition: Partition, settings: Settings) -> Solution:
    if (mixture := state.mixture) is None:
        assert isinstance(state.density, Patchwork)
        mixture = from_units(state.density.gaussians(), problem.system.domain)
    arrays = (
        mixture.weights,
        mixture.centers,
        mixture.factors @ mixture.factors.mT,
        jnp.asarray(state.history, float),
    )
    names = "weights", "centers", "covariances", "history"
    gaussians = dict(zip(names, map(jax.device_put, arrays), strict=True))
    return Solution(
        **answer_fields(state, problem, settings), **gaussians, partition=partition, _tiling=state.tiling
    )


def restored(record: Record) -> Answer:
    """A `Solution`, unless the record is of a sweep's point whose partition had not been asked for."""
    shared, fit = from_record(*record)
    return Answer(**shared) if fit["partition"] is None else Solution(**shared, **fit)


def load(path: str | os.PathLike[str]) -> Solution:
    """A saved solution. It evaluates bit for bit as before, needs no map, and can start a `refit`.

    A truncated, foreign or newer file raises a ValueError. Nothing in a file is ever executed.
    """
    _checks.require_x64()
    record = read_archive(path, "solution")
    try:
        shared, fit = from_record(*record)
        if fit["partition"] is None:
            fit["partition"] = empty_partition(fit["centers"].shape[1])
        return Solution(**shared, **fit)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"path {str(path)!r} is damaged ({error!r}). Restore it, or solve again.") from error


def check_solution(solution: Any, system: System) -> None:
    """What functions that build on a solution's Gaussians ask of it."""
    if not isinstance(solution, Solution):
        raise ValueError(f"solution must be a result of solve, refit or load, not {type(solution).__name__}.")
    if solution.dim != system.dim:
        raise ValueError(
            f"system has {system.dim} dimensions and solution has {solution.dim}. Call solve for this system."
        )
    if (solution.periodic, solution._region.has_holes) != (system.periodic, len(system.holes) > 0):
        raise ValueError(
            "system differs from solution in its periodic axes or in having holes. Call solve for it."
        )
    flow, walls = isinstance(system, Flow), region_of(system).reflecting
    # A flow's solution also counts its seals as walls.
    if (
        flow != solution._continuous
        or (walls > solution._region.reflecting if flow else walls != solution._region.reflecting).any()
    ):
        raise ValueError("system differs from solution in its walls, or in being a flow. Call solve for it.")
    if isinstance(system, Flow) and (system._period is not None) != solution._plan.forced:  # type: ignore[union-attr]
        raise ValueError("system differs from solution in being forced. Call solve for it.")
    if solution.method != "refined":
        raise ValueError(
            'solution must come from method="refined". To work with the paper\'s basis, use cost.'
        )
