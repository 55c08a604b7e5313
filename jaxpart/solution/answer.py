"""γ and ρ for one problem: all of a solution but its partition and the Gaussians fitted from that."""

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
from .._numerics.batches import on_ladder, pad_rows
from ..fit.particles import fitted_marginal
from ..fit.settings import Settings
from ..gaussians.integrals import SOBOL_POINTS, integrals, marginal
from ..gaussians.mixture import Mixture, evaluate, from_units
from ..gaussians.wrapping import Wrapping
from ..operator import (
    RARE,
    FlowPlan,
    GridPlan,
    ParticlePlan,
    Patchwork,
    Swarm,
    with_slopes,
    without_slopes,
)
from ..operator.pieces.shapes import Numerics
from ..operator.stationary import Stationary
from ..operator.status import Status
from ..storage.archive import write_archive
from ..storage.record import to_record
from ..systems.functions import check_observable
from ..systems.problem import Problem
from ..systems.region import Region, make_region
from .pointwise import log_rate

# Two orders may share an error of this d.
_LEAST_DISTANCE = 1e-12


class Answer(Tabulated, eqx.Module):
    escape_rate: Float[Array, ""]
    """γ, per step of a map, or per unit of time of a flow."""
    escape_rate_error: Float[Array, ""]
    """An estimate of the absolute error of γ, made without a reference.

    On nodes it is the change between two orders, with pieces about two standard errors, and with particles one."""
    converged: Bool[Array, ""]
    """Whether the result met `tol` and passed every check. If not, `message` says why."""
    status: Int[Array, ""]
    """The code of a `Status`."""
    residual: Float[Array, ""]
    """∫(e^γ Lρ − ρ)² / ∫ρ² on points that were not fitted. The distance d is usually within a few times this.

    On nodes, Lρ is taken at the fixed point of L, so this is d itself. Where no Gaussians were fitted it is the d
    between two orders. With particles it is d as held-out particles see it, in 512 cells."""
    domain: tuple[Float[Array, " d"], Float[Array, " d"]]
    """The corners of the box."""
    params: Any
    """The system's parameters."""
    noise: Float[Array, "d d"] | None
    """Δ, or None if it was a function."""
    settings: Settings = eqx.field(static=True)
    """The other arguments of `solve`."""
    periodic: tuple[bool, ...] = eqx.field(static=True)
    """Which axes are circles. With pieces the Gaussians wrap round them, and otherwise they end at the seam."""
    holes: Float[Array, "holes 2 d"]
    """The corners of each hole."""
    _plan: Numerics | GridPlan | FlowPlan | ParticlePlan
    _density: Patchwork | Swarm | None

    @property
    def log_escape_rate(self) -> Float[Array, ""]:
        """ln γ. Where γ is too small to resolve it is −∞, with a `ConvergenceWarning` unless nothing can escape."""
        return log_rate(self.escape_rate, self.escape_rate_error, self._region)

    @property
    def dim(self) -> int:
        """The dimension d of the state."""
        return self.domain[0].shape[-1]

    @property
    def method(self) -> str:
        """ "refined" or "paper"."""
        return self.settings.method

    @property
    def operator(self) -> str:
        """How L was applied: "nodes", "pieces" or "particles"."""
        return {Numerics: "pieces", ParticlePlan: "particles"}.get(type(self._plan), "nodes")

    @property
    def message(self) -> str:
        """ "converged", or the cause of the failure and what to try."""
        least = RARE / (self._plan.step or 1) if isinstance(self._plan, ParticlePlan) else 0.0
        rare = self.escape_rate < least and self.escape_rate_error > 0
        advice = f", but a γ below {least:.0e} is known only to its error bar."
        advice += " For its digits, use rare_escape." * (not self._continuous and not self._region.walls)
        return Status(int(self.status)).message + advice * bool(rare and self.converged)

    @property
    def _continuous(self) -> bool:
        """Whether it is of a flow."""
        return isinstance(self._plan, FlowPlan) or bool(getattr(self._plan, "step", 0))

    @property
    def _state(self) -> Stationary:
        return Stationary(
            self.escape_rate, self.escape_rate_error, self.status, self.residual, self._plan, self._density
        )

    @property
    def _fitted(self) -> bool:
        """If not, the Gaussians are the operator's own, and only sketch its density."""
        return False

    @property
    def _sums_gaussians(self) -> bool:
        """Whether they give ρ. Against a wall, the polynomials are far more exact than a fit to them."""
        return not isinstance(self._density, Patchwork) or (self._fitted and not self._region.walls)

    @property
    def _outside_holes(self) -> Any:
        """The density, for sums over it. A map's polynomials go on through the holes, but its cloud does not."""
        if isinstance(self._plan, GridPlan) and self._region.has_holes:
            assert isinstance(self._density, Patchwork)
            return self._density.averaged
        return self._density

    @property
    def _mixture(self) -> Mixture:
        assert isinstance(self._density, Patchwork)
        return from_units(self._density.gaussians(), self.domain)

    @property
    def _padded(self) -> Mixture:
        """With one of a few numbers of Gaussians, so that the points of a sweep share compiled code."""
        if _checks.is_traced(mixture := self._mixture):
            return mixture
        (weights, centers, factors), length = jax.device_get(mixture), on_ladder(len(mixture.weights), 32, 2)
        return Mixture(
            pad_rows(weights, length, blank=True), pad_rows(centers, length), pad_rows(factors, length)
        )

    @property
    def _region(self) -> Region:
        return make_region(self.domain, self.periodic, self.holes, getattr(self._plan, "walls", ()))

    @property
    def _wrapping(self) -> Wrapping:
        return Wrapping(self._region, self._plan.turns if isinstance(self._plan, Numerics) else ())

    def _undifferentiated(self, values: Array) -> Array:
        source = self._plan.source if isinstance(self._plan, ParticlePlan) else None
        return values if source is None else without_slopes(values, source)

    def density(self, x: Float[Array, "... d"]) -> Float[Array, "..."]:
        """ρ at the points `x`. It has mass 1 in the domain, and is zero outside and in the holes."""
        _checks.require_x64()
        region = self._region
        x = region.wrap(_checks.points(x, self.dim))
        if self._sums_gaussians:
            values = self._undifferentiated(evaluate(self._padded, x.reshape(-1, self.dim), self._wrapping))
        else:
            assert isinstance(self._density, Patchwork)
            values = (
                self._density.at((x.reshape(-1, self.dim) - region.lower) / region.widths)
                / region.widths.prod()
            )
        return jnp.where(
            jnp.isnan(x).any(-1), jnp.nan, jnp.where(region.inside(x), values.reshape(x.shape[:-1]), 0.0)
        )

    def marginal(self, x: Float[Array, "... k"], coordinates: Sequence[int]) -> Float[Array, "..."]:
        """The density of k `coordinates` alone, at points `x` of shape (..., k).

        The other coordinates are integrated in closed form. The domain's faces in those coordinates are
        taken one at a time, which is exact unless a Gaussian reaches across two of them. With particles,
        Gaussians are fitted afresh in those k coordinates, which is far closer than a fit in them all.
        """
        shown = _checks.coordinates(coordinates, self.dim)
        box = make_region(
            [corner[np.array(shown)] for corner in self.domain], tuple(self.periodic[i] for i in shown)
        )
        x = box.wrap(_checks.points(x, len(shown)))
        if len(shown) == self.dim:
            return self.density(x[..., np.argsort(shown)])
        if isinstance(self._density, Swarm):
            values = fitted_marginal(self._density, self._region, x.reshape(-1, len(shown)), shown=shown)
            values = self._undifferentiated(values)
        elif not self._sums_gaussians:
            unit = (x.reshape(-1, len(shown)) - box.lower) / box.widths
            values = (
                self._outside_holes.marginal(unit, shown, self._region.rescaled(0, 1)) / box.widths.prod()
            )
        else:
            values = marginal(self._padded, self._wrapping, x.reshape(-1, len(shown)), shown)
        return jnp.where(box.inside(x), values.reshape(x.shape[:-1]), 0.0)

    def average(self, observable: Callable[[Array], Any]) -> Any:
        """⟨a⟩ = ∫ρ a over the domain, where `observable` maps one point to a number, an array or a pytree.

        It comes from the nodes or the particles themselves, if there are such, and the Gaussians play no part.
        """
        return averaging(observable, self.dim)(self)

    def average_error(self, observable: Callable[[Array], Any]) -> Any:
        """The absolute error of `average`, in the same form.

        With particles it is one standard error. Otherwise it is the most that the error of ρ could contribute, which
        is usually far more than it does, plus the change between two rules of integration.
        """
        checked, held = check_observable(observable, self.dim), jax.lax.stop_gradient(self)
        if isinstance(held._density, Swarm):
            return jax.jit(lambda swarm: swarm.average_error(checked))(held._density)
        mean = averaging(checked, self.dim)(held)

        def moments(x: Array) -> Any:
            gaps = jax.tree.map(jnp.subtract, checked(x), mean)
            return gaps, jax.tree.map(lambda gap: jnp.abs(gap) ** 2, gaps)

        distance = (
            held.residual if held._density is None else jnp.maximum(held._plan.distance, _LEAST_DISTANCE)
        )  # type: ignore[union-attr]
        if held._density is None and self.dim > 2:
            # There both rules are the same quasi-random points, which err by less than random ones would.
            weights = held._mixture.weights
            distance += 2 * (weights @ weights) / SOBOL_POINTS
        return jax.tree.map(
            lambda gap, variance: jnp.abs(gap) + jnp.sqrt(distance * jnp.abs(variance)),
            *averaging(moments, self.dim, smooth=True)(held),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically; `jaxpart.load` reads it."""
        write_archive(path, "solution", *to_record(self))


def answer_fields(state: Stationary, problem: Problem, settings: Settings) -> dict[str, Any]:
    system, pure = problem.system, isinstance(state.status, jax.Array)
    number, whole = (jnp.asarray, jnp.asarray) if pure else (np.float64, int)
    return {
        "escape_rate": number(state.escape_rate),
        "escape_rate_error": number(state.error),
        "converged": whole(state.status) == int(Status.CONVERGED),
        "status": whole(state.status),
        "residual": number(state.residual),
        "domain": system.domain,
        "params": system.params,
        "noise": problem.noise.matrix,
        "settings": settings,
        "periodic": system.periodic,
        "holes": system.holes,
        "_plan": state.plan,
        "_density": state.density,
    }


def averaging(observable: Any, dim: int, smooth: bool = False) -> Callable[[Answer], Any]:
    """The average of an observable in any answer. A `smooth` one needs fewer points.

    It is compiled afresh, since an observable may close over values that have changed.
    """
    _checks.require_x64()
    checked = check_observable(observable, dim)

    @jax.jit
    def over_gaussians(mixture: Mixture, wrapping: Wrapping) -> Any:
        values = integrals(mixture, wrapping, checked, smooth)
        return jax.tree.map(lambda value: jnp.tensordot(mixture.weights, value, 1), values)

    over_nodes = jax.jit(
        lambda cloud, lower, widths: cloud.average(lambda u: checked(lower + widths * u), smooth)
    )

    over_particles = jax.jit(lambda swarm: swarm.average(checked))

    def average(answer: Answer) -> Any:
        if isinstance(answer._density, Swarm):
            assert isinstance(answer._plan, ParticlePlan)
            return with_slopes(over_particles(answer._density), answer._plan, answer._density, checked)
        if answer._density is None:
            return over_gaussians(answer._padded, answer._wrapping)
        region = answer._region
        return over_nodes(answer._density.cloud(region.rescaled(0, 1)), region.lower, region.widths)

    return average
