"""Periodic orbits, as a search returns them."""

from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._display import Tabulated
from ..systems.flow import Section
from .covariance import MARGINAL


class Orbit(eqx.Module):
    """A prime periodic orbit."""

    points: Float[Array, "period d"]
    """The points, in the order in which the map visits them."""
    multipliers: Complex[Array, " d"]
    """The Floquet multipliers Λ, by decreasing modulus."""

    @property
    def period(self) -> int:
        """The number of points."""
        return self.points.shape[-2]

    @property
    def marginal(self) -> Array:
        """Whether a multiplier lies on the unit circle, so that the orbit has no neighbourhood."""
        return (abs(abs(self.multipliers) - 1) < MARGINAL).any(-1)

    def __repr__(self) -> str:
        return f"Orbit(period={self.period}, points[0]={self.points[0]}, multipliers={self.multipliers})"


class FlowOrbit(Orbit):
    """A prime periodic orbit of a flow.

    Its `points` are the states at which it crosses the section, and its `period` counts them. The multiplier of
    1 along the flow is left out. For a forced flow the points are one period apart, and there is no such multiplier.
    """

    time: Float[Array, ""]
    """The time that it takes once round."""
    path: Float[Array, "n d"]
    """States along it, 32 between one crossing and the next."""
    section: Section | None
    """The section."""

    def __repr__(self) -> str:
        return f"FlowOrbit(period={self.period}, time={self.time}, multipliers={self.multipliers})"


class Completeness(NamedTuple):
    """How sure the search is of one period. This is statistical evidence, not a proof."""

    found: int
    """The number of prime orbits found."""
    complete: bool
    """Whether every orbit was met several times, and the last half of the guesses found none."""
    expected_missing: float
    """A capture-recapture estimate of the number of orbits not found."""
    fewest_hits: int
    """How many guesses led to the orbit that was hardest to find."""
    guesses: int
    """How many guesses were tried."""


class Orbits(Tabulated, list[Orbit]):
    """A list of orbits, shortest first, with the `completeness` of each period."""

    def __init__(self, orbits: Iterable[Orbit], completeness: dict[int, Completeness]):
        super().__init__(orbits)
        self.completeness = completeness

    @property
    def complete(self) -> bool:
        """Whether every period is complete."""
        return all(report.complete for report in self.completeness.values())

    def _rows(self) -> list[tuple[str, str]]:
        return [
            (
                f"period {period}",
                f"{report.found} found, "
                + ("complete" if report.complete else f"perhaps {report.expected_missing:.1f} missing"),
            )
            for period, report in self.completeness.items()
        ]


def by_modulus(multipliers: Array) -> Array:
    module = jnp if isinstance(multipliers, jax.Array) else np
    order = module.lexsort((-multipliers.imag, -abs(multipliers)), axis=-1)
    return module.take_along_axis(multipliers, order, -1)
