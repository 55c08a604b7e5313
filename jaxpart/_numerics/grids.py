"""Tensor grids, Gauss-Legendre nodes on boxes, and arithmetic that serves NumPy and JAX alike."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

ORDER = 8
"""Nodes along each axis of a box."""


def product_grid(axes: list[np.ndarray]) -> np.ndarray:
    """All combinations of the axes' values, of shape (n, d), the last axis varying fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def module_of(*values: Any) -> Any:
    """NumPy, unless some array is JAX's."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


class Cells(NamedTuple):
    points: Float[Array, "cells nodes d"]
    volumes: Float[Array, "cells nodes"]


@cache
def unit_rule(order: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of Gauss and Legendre on the unit box."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return product_grid([(nodes + 1) / 2] * dim), product_grid([weights / 2] * dim).prod(1)


def whole_cells(boxes: Any, order: int = ORDER) -> Cells:
    """One cell for each box, which is given by its lower and upper corner."""
    nodes, weights = unit_rule(order, boxes.shape[-1])
    widths = boxes[:, 1:] - boxes[:, :1]
    return Cells(boxes[:, :1] + widths * nodes, widths.prod(-1) * weights)


def with_empty(boxes: Any, length: int) -> Any:
    """Lengthened with boxes of no size, at a corner of the first."""
    real = np.arange(length) < len(boxes)
    return boxes[(np.arange(length) * real)[:, None], np.arange(2) * real[:, None]]
