"""The nodes within a cell, and their Lagrange polynomials, on [−1, 1].

They are Gauss's, except along a thin axis. There a shift too small to pass from Gauss's last node into the next cell
would leave the cells unconnected, so the nodes are Lobatto's, which include the ends.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from ..._numerics import linalg as la
from ..._numerics.grids import Cells, product_grid
from ..flows.element import lagrange

# Lobatto's end nodes lie this far inside, so that each belongs to one cell.
_INSET = 1e-8


class Rule(NamedTuple):
    thin: bool
    nodes: Float[np.ndarray, " order"]
    weights: Float[np.ndarray, " order"]
    coefficients: Float[np.ndarray, "powers order"]
    """Of each node's Lagrange polynomial."""
    to_gauss: Float[np.ndarray, "order order"]
    """From masses at these nodes to masses at Gauss's with the same moments."""


@cache
def rule(order: int, thin: bool) -> Rule:
    nodes, weights = legendre.leggauss(order)
    to_gauss = np.eye(order)
    if thin:
        top = legendre.Legendre.basis(order - 1)
        nodes = np.r_[-1, np.sort(top.deriv().roots().real), 1]
        weights = 2 / (order * (order - 1) * top(nodes) ** 2)
        nodes = (1 - _INSET) * nodes
        to_gauss = lagrange(order, (nodes + 1) / 2)
    return Rule(thin, nodes, weights, np.linalg.inv(np.vander(nodes, increasing=True)), to_gauss)


def nodes_in(boxes: Float[Array, "n 2 d"], rules: list[Rule]) -> Cells:
    points = product_grid([(each.nodes + 1) / 2 for each in rules])
    weights = product_grid([each.weights / 2 for each in rules]).prod(1)
    widths = boxes[:, 1:] - boxes[:, :1]
    return Cells(boxes[:, :1] + widths * points, widths.prod(-1) * weights)


def along_axis(matrix: Array, values: Float[Array, "n nodes"], axis: int) -> Float[Array, "n others"]:
    """Each line of a cell's values along one axis, times a matrix: one for all the cells, or one for each."""
    order = matrix.shape[-2]
    lines = values.reshape(len(values), order**axis, order, -1)
    subscripts = "naib,ij->najb" if matrix.ndim == 2 else "naib,nij->najb"
    return jnp.einsum(subscripts, lines, matrix).reshape(len(values), -1)


def polynomials(rule: Rule, x: Array) -> Float[Array, "... order"]:
    """The Lagrange polynomial of each node, at `x`."""
    powers = jnp.stack([x**k for k in range(len(rule.nodes))], -1)
    return powers @ rule.coefficients


def tensor_product(first: Array, factors: list[Array]) -> Array:
    """On a new last axis, `first` times every product of one entry from the last axis of each factor."""
    product = first[..., None]
    for each in factors:
        product = (product[..., None] * each[..., None, :]).reshape(*first.shape, -1)
    return product


def contracted(values: Float[Array, "n nodes products"], factors: list[Array]) -> Float[Array, "n nodes"]:
    """The sum of the values times the `tensor_product` of the factors, taken one axis at a time."""
    for each in factors:
        terms = values.reshape(*each.shape, -1) * each[..., None]
        values = la.total(jnp.moveaxis(terms, 2, 0))
    return values[..., 0]
