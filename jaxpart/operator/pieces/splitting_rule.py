"""Quadrature rules for Lφ: a Gaussian is split into narrower ones, on which the map is nearly affine."""

from functools import cache

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ...systems.structure import Structure

# Nodes along each nonlinear direction, by the number of such directions and the level.
_NODES = {
    0: (1,),
    1: (17, 33, 65, 129, 257, 513, 1025, 2049),
    2: (5, 9, 13, 19, 29, 45, 69, 105),
    3: (5, 7, 9, 13),
    4: (3, 5, 7),
}
MOST_DIRECTIONS = max(_NODES)
# Rules up to this level are padded to one length, so that rising through them compiles nothing.
_SHARED_LEVEL = {0: 0, 1: 4, 2: 4, 3: 2, 4: 2}
# Pieces are this wide relative to their spacing, by level. Narrow pieces follow the map better; wide ones
# leave less ripple, 2 exp(−2π² width²), where no noise smooths it.
_WIDTHS = (0.55, 0.58, 0.64, 0.7, 0.76, 0.8, 0.8, 0.8)


class Rule(eqx.Module):
    """How Lφ is computed."""

    directions: int = eqx.field(static=True)
    """The number of directions along which φ is split."""
    kinked: bool = eqx.field(static=True)
    """Whether the closed form for one kink replaces the splitting."""
    cut: bool = eqx.field(static=True)
    """Whether φ is cut at the edge of the domain. That matters only if its outside part maps back in."""
    level: Int[Array, ""]
    nodes: Float[Array, "directions K"]
    """The pieces' centres, in units of φ's own width."""
    weights: Float[Array, " K"]
    width: Float[Array, ""]
    """The width at which the pieces merge with no help from the noise."""
    count: Int[Array, ""] | None
    """How many pieces are not padding. None if all count, as reverse-mode derivatives require."""

    @property
    def exact(self) -> bool:
        return self.kinked or self.directions == 0

    @property
    def pieces(self) -> int:
        return len(self.weights) if self.count is None else int(self.count)

    @property
    def levels_above(self) -> int:
        return len(_NODES[self.directions]) - 1 - int(self.level)

    @property
    def can_rise(self) -> bool:
        """Whether the next level would still leave two above it, against which a fit is checked."""
        return self.levels_above >= 3

    def finer(self) -> "Rule":
        level = int(self.level) + (not self.exact)
        return rule_at(self.directions, self.kinked, self.cut, level, padded=self.count is not None)


def make_rule(structure: Structure, cut: bool, level: int, padded: bool = True) -> Rule:
    """The rule at `level`, or the finest that can still be checked."""
    if structure.kinked and not cut:
        return rule_at(0, True, False, 0, False)
    dim = structure.anchors.shape[-1]
    directions = dim if cut and dim <= MOST_DIRECTIONS else min(structure.rank, MOST_DIRECTIONS)
    return rule_at(directions, False, cut, max(0, min(level, len(_NODES[directions]) - 3)), padded)


def first_rule(structure: Structure, cut: bool) -> Rule:
    """Where a refinement starts. The coarsest level serves only where nodes are dear."""
    rule = make_rule(structure, cut, 0)
    return rule.finer() if rule.directions == 1 or structure.anchors.shape[-1] <= 2 else rule


def checking_rules(rule: Rule) -> list[Rule]:
    """The two rules above `rule`, padded to one length; or itself, if it is exact."""
    if rule.exact:
        return [rule]
    levels = int(rule.level) + 1, int(rule.level) + 2
    return [rule_at(rule.directions, False, rule.cut, level, True, levels[1]) for level in levels]


@cache
def rule_at(
    directions: int, kinked: bool, cut: bool, level: int, padded: bool, room: int | None = None
) -> Rule:
    """The rule at `level`, optionally padded to the length of the one at level `room`."""
    nodes, weights, width = _lattice(directions, level)
    count = None
    if padded and directions:
        count = np.asarray(len(weights))
        if room is None:
            room = _SHARED_LEVEL[directions] if level <= _SHARED_LEVEL[directions] else -1
        index = np.arange(len(_lattice(directions, room)[1])) % count
        nodes, weights = nodes[:, index], weights[index]
    return Rule(directions, kinked, cut, np.asarray(level), nodes, weights, np.asarray(width), count)


def _lattice(directions: int, level: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Centres, weights and common width of Gaussians whose sum is nearly the standard normal."""
    if directions == 0:
        return np.zeros((0, 1)), np.ones(1), 0.5
    size = _NODES[directions][level]
    # The reach grows with the size, so that the lost tails stay below the other errors.
    axis = np.linspace(-1, 1, size) * min(1.15 * np.log(size) + 0.9, 6.0)
    nodes = axis[np.indices((size,) * directions).reshape(directions, -1)]
    # The corners of the lattice weigh less than the tails that each axis has already lost.
    nodes = nodes[:, (nodes**2).sum(0) < axis[-1] ** 2 + 5]
    weights = np.exp(-(nodes**2).sum(0) / 2)
    weights /= weights.sum()
    width = _WIDTHS[max(0, level - (directions > 1))] * (axis[1] - axis[0])
    scale = 1 / np.sqrt(weights @ nodes[0] ** 2 + width**2)
    return scale * nodes, weights, scale * width
