"""The result of a solve."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import _checks
from .._display import Tabulated
from ..fit.nodes.plan import NodePlan
from ..fit.settings import Numerics, Settings
from ..fit.status import Status
from ..gaussians.integrals import integrals, marginal, negative_mass, quadrature
from ..gaussians.mixture import Mixture, draw, evaluate, factors_of
from ..gaussians.wrapping import Wrapping
from ..partition.optimal import Partition
from ..storage.archive import write_archive
from ..storage.record import to_record
from ..systems.map import Map, check_observable
from ..systems.region import Region, make_region
from .pointwise import log_rate


class Solution(Tabulated, eqx.Module):
    """The stationary density ρ = Σ h φ and the escape rate γ. It is a pytree, and its methods are pure."""

    escape_rate: Float[Array, ""]
    """γ, per step."""
    escape_rate_error: Float[Array, ""]
    """An estimate of the absolute error of γ, made without a reference.

    On nodes it is the change between two meshes, and with pieces about two standard errors."""
    converged: Bool[Array, ""]
    """Whether the result met `tol` and passed every check. If not, `message` says why."""
    status: Int[Array, ""]
    """The code of a `Status`."""
    residual: Float[Array, ""]
    """∫(e^γ Lρ − ρ)² / ∫ρ² on points that were not fitted. The distance d is usually within a few times this.

    On nodes, Lρ is taken at the fixed point of L, so this is d itself."""
    weights: Float[Array, " N"]
    """h, scaled so that ρ has mass 1 in the domain."""
    centers: Float[Array, "N d"]
    """The centres of the Gaussians."""
    covariances: Float[Array, "N d d"]
    """Their covariances."""
    history: Float[Array, " rounds"]
    """The residual after each round of the fit."""
    partition: Partition
    """The optimal partition that the fit started from."""
    domain: tuple[Float[Array, " d"], Float[Array, " d"]]
    """The corners of the box."""
    params: Any
    """The map's parameters."""
    noise: Float[Array, "d d"] | None
    """Δ, or None if it was a function."""
    settings: Settings = eqx.field(static=True)
    """The other arguments of `solve`."""
    _numerics: Numerics | NodePlan
    periodic: tuple[bool, ...] = eqx.field(static=True, default=())
    """Which axes are circles. With pieces the Gaussians wrap round them, and on nodes they end at the seam."""
    holes: Float[Array, "holes 2 d"] | None = None
    """The corners of each hole."""

    @property
    def log_escape_rate(self) -> Float[Array, ""]:
        """ln γ. Where γ is too small to resolve it is −∞, with a `ConvergenceWarning` unless nothing can escape."""
        return log_rate(self.escape_rate, self.escape_rate_error, self._region)

    @property
    def dim(self) -> int:
        """The dimension d of the state."""
        return self.centers.shape[-1]

    @property
    def method(self) -> str:
        """ "refined" or "paper"."""
        return self.settings.method

    @property
    def operator(self) -> str:
        """How L was applied: "nodes" or "pieces"."""
        return "nodes" if isinstance(self._numerics, NodePlan) else "pieces"

    @property
    def message(self) -> str:
        """ "converged", or the cause of the failure and what to try."""
        return Status(int(self.status)).message

    @property
    def _mixture(self) -> Mixture:
        _checks.require_x64()
        return Mixture(jnp.asarray(self.weights), jnp.asarray(self.centers), factors_of(self.covariances))

    @property
    def _region(self) -> Region:
        return make_region(self.domain, self.periodic, self.holes)

    @property
    def _wrapping(self) -> Wrapping:
        return Wrapping(self._region, self._numerics.turns if isinstance(self._numerics, Numerics) else ())

    @property
    def negative_mass(self) -> Float[Array, ""]:
        """∫ max(−ρ, 0). Refined weights are positive, so it is zero; the paper's weights need not be."""
        return negative_mass(self._mixture, self._wrapping) if self.method == "paper" else jnp.zeros(())

    def density(self, x: Float[Array, "... d"]) -> Float[Array, "..."]:
        """ρ at the points `x`. It has mass 1 in the domain, and is zero outside and in the holes."""
        x = self._region.wrap(_checks.points(x, self.dim))
        values = evaluate(self._mixture, x.reshape(-1, self.dim), self._wrapping).reshape(x.shape[:-1])
        return jnp.where(self._region.inside(x) | jnp.isnan(x).any(-1), values, 0.0)

    def marginal(self, x: Float[Array, "... k"], coordinates: Sequence[int]) -> Float[Array, "..."]:
        """The density of k `coordinates` alone, at points `x` of shape (..., k).

        The other coordinates are integrated in closed form. The domain's faces in those coordinates are
        taken one at a time, which is exact unless a Gaussian reaches across two of them.
        """
        shown = _checks.coordinates(coordinates, self.dim)
        box = make_region(
            [corner[np.array(shown)] for corner in self.domain],
            tuple(self._region.periodic[i] for i in shown),
        )
        x = box.wrap(_checks.points(x, len(shown)))
        values = marginal(self._mixture, self._wrapping, x.reshape(-1, len(shown)), shown).reshape(
            x.shape[:-1]
        )
        return jnp.where(box.inside(x), values, 0.0)

    def average(self, observable: Callable[[Array], Any]) -> Any:
        """⟨a⟩ = ∫ρ a over the domain, where `observable` maps one point to a number, an array or a pytree."""
        return averaging(observable, self.dim)(self._mixture, self._wrapping, False)

    def sample(self, key: Any, n: int) -> Float[Array, "n d"]:
        """`n` independent points from ρ; where ρ is negative, from its positive part."""
        return draw(self._mixture, self._wrapping, _checks.random_key(key), _checks.count("n", n, least=0))

    def _quadrature(self) -> tuple[Array, Array]:
        return quadrature(self._mixture, self._wrapping)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically; `jaxpart.load` reads it."""
        write_archive(path, "solution", *to_record(self))

    def __repr__(self) -> str:
        return Tabulated.__repr__(self)

    def _rows(self) -> list[tuple[str, str]]:
        if _checks.is_traced(self) or np.ndim(self.escape_rate):
            return [("escape rate", str(self.escape_rate)), ("converged", str(self.converged))]
        return [
            ("method", f"{self.method}, on {self.operator}"),
            ("escape rate", f"{self.escape_rate:.7g} ± {self.escape_rate_error:.1e}"),
            ("Gaussians", f"{len(self.weights)}, from a partition of {len(self.partition)}"),
            ("residual", f"{self.residual:.1e}"),
            ("negative mass", f"{self.negative_mass:.2g}"),
            ("converged", "yes" if self.converged else f"no: {self.message}"),
        ]


def averaging(observable: Any, dim: int) -> Callable[[Mixture, Wrapping, bool], Any]:
    """The average of an observable over any mixture, by the rule for `smooth` functions or the finer one.

    It is compiled afresh, since an observable may close over values that have changed.
    """
    checked = check_observable(observable, dim)

    def average(mixture: Mixture, wrapping: Wrapping, smooth: bool) -> Any:
        values = integrals(mixture, wrapping, checked, smooth)
        return jax.tree.map(lambda value: jnp.tensordot(mixture.weights, value, 1), values)

    return jax.jit(average, static_argnums=2)


def check_solution(solution: Any, system: Map) -> None:
    """What functions that build on a solution's Gaussians ask of it."""
    if not isinstance(solution, Solution):
        raise ValueError(f"solution must be a result of solve, refit or load, not {type(solution).__name__}.")
    if solution.dim != system.dim:
        raise ValueError(
            f"system has {system.dim} dimensions and solution has {solution.dim}. Call solve for this map."
        )
    if (solution._region.periodic, solution._region.has_holes) != (system.periodic, len(system.holes) > 0):
        raise ValueError(
            "system differs from solution in its periodic axes or in having holes. Call solve for it."
        )
    if solution.method != "refined":
        raise ValueError(
            'solution must come from method="refined". To work with the paper\'s basis, use cost.'
        )
