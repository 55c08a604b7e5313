"""How finely a panel must be divided, from the map and the noise on its cells."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.grids import ORDER
from .cells import line_rule
from .kick import REFINEMENT, Kick

# Each pair is for a line, where nodes are cheap, and for more dimensions.
# The width of a panel at level 0, in σ.
_WIDTH = 5.0, 8.4
# Where the map is steep, and where it is not smooth, panels narrow to these shares of that width at most.
_STEEPEST, _ROUGHEST = (1e-7, 1 / 64), (1e-7, 1 / 6)
# A flow stretches its own noise as much as it stretches a panel, so its return map is steep only where that noise
# has been bounded. Finer levels serve better there than narrow panels.
_FLOW_SHARE = 0.5
# A rare escape often runs along a break, where its chance has a cusp that narrows as the kicks grow. So from the first
# of these cut-offs on, a panel narrows across a break by the cut-off over the second, up to a limit.
_RARE_RADIUS, _CUSP_RADIUS, _SHARPEST_CUSP = 10.0, 3.0, 6.0
# A cell is rough if the last two Legendre terms of its image exceed this many σ, at level 0.
_ROUGH = 5e-3
# The first panels are at most this many along an axis, and at least the second number end up there.
_FIRST_PANELS, _LEAST_PANELS = (512, 32), (16, 3)
_FEW_PANELS = 6
# A panel is divided into at most this many parts along an axis at a time, so that pruning can keep up.
_MOST_PARTS, _EVEN_PARTS = 8, 3


class Sampled(NamedTuple):
    """Cells with the map and the noise on them."""

    owners: np.ndarray
    points: np.ndarray
    volumes: np.ndarray
    images: np.ndarray
    noises: np.ndarray
    bounds: np.ndarray
    """The corners of a box round each cell's images, under every map that the mesh serves."""
    broken: np.ndarray
    """Whether a break lies across each axis of the cell's panel."""

    def of(self, chosen: np.ndarray) -> "Sampled":
        """The cells of the panels where `chosen` is true, numbered as among those."""
        kept = Sampled(*(field[chosen[self.owners]] for field in self))
        return kept._replace(owners=(np.cumsum(chosen) - 1)[kept.owners])


@cache
def _last_terms(dim: int) -> np.ndarray:
    nodes = 2 * line_rule(dim)[0][:, 0] - 1
    return np.linalg.inv(np.polynomial.legendre.legvander(nodes, ORDER - 1))[-2:]


def _outwards(last: np.ndarray, before: np.ndarray) -> np.ndarray:
    """From the images of a line's last two nodes, one a little beyond its end. A steep map may land only there."""
    return last + np.nan_to_num(last - before) / 2


def _measure(cells: Sampled, panels: np.ndarray, kick: Kick) -> tuple[np.ndarray, np.ndarray]:
    """Along each axis of each panel: the σ that its image would span at its steepest, and its roughness."""
    dim = panels.shape[-1]
    least = kick.second * kick.finest**2
    noises = cells.noises + np.diag(kick.blur + 1e-3 * least)
    whiten = np.linalg.inv(np.linalg.cholesky(noises.mean(1) + np.diag(least) * (noises.shape[1] > 1)))
    shape = (len(noises), *(ORDER,) * dim, -1)
    images, seen = cells.images.reshape(shape), (cells.images @ whiten.mT).reshape(shape)
    places = (cells.points / np.diff(panels, axis=1)[cells.owners]).reshape(shape)
    smooth = seen
    if noises.shape[1] > 1:
        smooth = np.concatenate([seen, np.log(np.einsum("cnii->cni", noises) + least).reshape(shape)], -1)
    spans, roughness = np.zeros((2, len(panels), dim))
    for axis in range(dim):
        # Each line of nodes along this axis; a stretch of it matters unless it lands beyond one face.
        x, y, u, g = (np.moveaxis(values, 1 + axis, 1) for values in (images, seen, places, smooth))
        x = np.concatenate([_outwards(x[:, :1], x[:, 1:2]), x[:, 1:-1], _outwards(x[:, -1:], x[:, -2:-1])], 1)
        reach = np.where(kick.windowing.periodic, np.inf, kick.reach)
        low, high = ~(x >= -reach), ~(x <= 1 + reach)
        matters: Any = ~((low[:, 1:] & low[:, :-1]) | (high[:, 1:] & high[:, :-1])).any(-1)
        slopes = np.sqrt((np.diff(y, axis=1) ** 2).sum(-1) / ((np.diff(u, axis=1) ** 2).sum(-1) + 1e-12))
        terms = np.nan_to_num(np.abs(np.tensordot(_last_terms(dim), g, (1, 1))).sum(0).max(-1), nan=np.inf)
        for table, values in [
            (spans, np.nan_to_num(slopes) * matters),
            (roughness, np.where(matters.any(1), terms, 0)),
        ]:
            np.maximum.at(table[:, axis], cells.owners, values.reshape(len(noises), -1).max(1))
    return spans, roughness


def parts_needed(cells: Sampled, panels: np.ndarray, kick: Kick, level: int, flow: bool) -> np.ndarray:
    """Into how many parts each panel must be divided along each axis."""
    dim, sizes = panels.shape[-1], panels[:, 1] - panels[:, 0]
    (spans, roughness), fineness = _measure(cells, panels, kick), kick.fineness(level)
    width = _WIDTH[dim > 1] / fineness
    own = sizes / np.minimum(width * kick.local_sigma(panels), 1 / (_LEAST_PANELS[dim > 1] * fineness))
    most = np.maximum(own, sizes / (width * kick.sigma * kick.finest)) / (
        _FLOW_SHARE if flow else _STEEPEST[dim > 1]
    )
    needed = np.minimum(np.hypot(own, spans / width), most)
    if dim > 2:
        # Levels differ so little here that an axis with few panels could get the same ones twice, and agree by design.
        needed += level % 2 * sizes * (needed < _FEW_PANELS * sizes) * (sizes > 1 / 2)
    if dim > 1 and kick.windowing.radius >= _RARE_RADIUS:
        needed[cells.owners] *= np.where(
            cells.broken, min(kick.windowing.radius / _CUSP_RADIUS, _SHARPEST_CUSP), 1
        )
    rough = (roughness > _ROUGH / fineness**4) & (own > (1 if flow else _ROUGHEST[dim > 1]))
    # A panel far too wide is divided in two stages, of which the second wastes little in rounding up.
    parts = np.where(needed <= _MOST_PARTS, needed, np.minimum(needed / 6, _MOST_PARTS))
    # On a graded axis the need may be at one end only.
    parts = np.where((kick.finest < 1) & (needed > _EVEN_PARTS), 2, parts)
    return np.maximum(np.ceil(parts), 1 + rough).astype(int)


def divide(panels: np.ndarray, parts: np.ndarray) -> np.ndarray:
    for axis in range(panels.shape[-1]):
        counts = parts[:, axis]
        panels, parts = np.repeat(panels, counts, 0), np.repeat(parts, counts, 0)
        index = np.arange(len(panels)) - np.repeat(np.cumsum(counts) - counts, counts)
        shares = (index[:, None] + np.arange(2)) / parts[:, axis, None]
        panels[:, :, axis] = panels[:, :1, axis] * (1 - shares) + panels[:, 1:, axis] * shares
    return panels


def first_panels(kick: Kick, level: int) -> np.ndarray:
    dim = len(kick.second)
    fineness = REFINEMENT**level if dim <= 2 else kick.fineness(level)
    counts = np.clip(
        fineness / (_WIDTH[dim > 1] * kick.sigma) // 4, 1, _FIRST_PANELS[dim > 1] ** min(2 / dim, 1)
    ).astype(int)
    return divide(np.array([[[0.0] * dim, [1.0] * dim]]), counts[None])


def warped(panels: np.ndarray, level: int) -> np.ndarray:
    """Edges moved off the round numbers on which breaks tend to lie, and off those of the other levels."""
    return panels + panels * (1 - panels) * math.sin(1 + 2 * level) / 50
