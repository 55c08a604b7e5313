"""A density at several times, of a map or a flow: its start, and its error. It is pure."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.batches import map_batched
from ..._numerics.grids import product_grid, unit_rule, whole_cells
from ..cells import Grid, cell_boxes, in_use
from ..cloud import Cloud
from ..flows.element import interpolation
from ..flows.standards import MARGIN
from ..grid.rules import Rule, polynomials
from ..patchwork import Patchwork

Start: TypeAlias = Float[Array, " d"] | Callable[[Array], Array]
"""A unit point, or a density at one such."""

# By dimension, the parts of a cell's side on which a starting density is sampled.
_PARTS = {1: 64, 2: 4, 3: 2}
# ρ may be off by this many times `tol` in the mean. Survival counts in proportion down to the second number.
_LOOSER, _FEW = 10.0, 1e-6


class Course(NamedTuple):
    field: Patchwork
    cloud: Cloud
    """The same ρ, for averages. The masses of both have a first axis of times."""
    log_survival: Float[Array, " times"]

    def picked(self, times: np.ndarray) -> "Course":
        """At the times with these numbers."""
        field = self.field._replace(masses=self.field.masses[times])
        return Course(field, self.cloud._replace(masses=self.cloud.masses[times]), self.log_survival[times])


class Courses(NamedTuple):
    fine: Course
    check: Course
    error: Any
    shared_error: Any
    """The part of it that both orders have alike, as a share of the mass."""


def projected(
    grid: Grid, rules: list[Rule], density: Callable[[Array], Array]
) -> Float[Array, "cells nodes"]:
    """The masses that have a density's integral against every polynomial. They are NaN if it is ever negative."""
    parts = _PARTS[grid.dim]
    nodes, weights = unit_rule(len(rules[0].nodes), 1)
    line = ((np.arange(parts)[:, None] + nodes[:, 0]) / parts).ravel()
    weights = np.tile(weights, parts)[:, None] / parts
    matrix = reduce(jnp.kron, [weights * polynomials(rule, 2 * line - 1) for rule in rules])
    local = product_grid([line] * grid.dim)

    def of_cell(box: Array) -> Array:
        widths = box[1] - box[0]
        values = jax.vmap(density)(box[0] + widths * local)
        return widths.prod() * jnp.where(values >= 0, values, jnp.nan) @ matrix

    return in_use(grid)[:, None] * map_batched(of_cell, jnp.asarray(cell_boxes(grid)), local.size)


def course_error(fine: Course, check: Course, shaped: Array) -> Array:
    """Of the survival at every time, and of ρ and its moments at those that are `shaped`."""
    survival = jnp.exp(fine.log_survival)
    of_survival = MARGIN * jnp.abs(survival - jnp.exp(check.log_survival)) / (survival + _FEW)

    boxes, masses = fine.cloud
    gaps = masses - check.cloud.masses @ interpolation(check.cloud.order, fine.cloud.order, boxes.shape[-1]).T
    points = whole_cells(boxes, fine.cloud.order).points
    average = partial(jnp.tensordot, axes=2)
    mean = average(masses, points)
    shift = average(gaps, points)
    variance = jnp.maximum(average(masses, points**2) - mean**2, 1e-12)
    of_variance = jnp.abs(average(gaps, points**2) - 2 * mean * shift) / variance
    moments = jnp.maximum(jnp.abs(shift) / variance**0.5, of_variance)
    of_shape = jnp.maximum(MARGIN * moments.max(1), jnp.abs(gaps).sum((1, 2)) / _LOOSER)
    shaped = shaped & (jnp.fmax(fine.log_survival, check.log_survival) > -np.inf)
    return jnp.maximum(of_survival, jnp.where(shaped, of_shape, 0.0)).max()
