"""Which panels trajectories can go on visiting."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

# Boxes are compared on a raster of about this many pixels, none finer than this share of the kick's reach.
_PIXELS, _FINEST = 2**18, 1 / 6
# Pruning ends when a pass keeps this share, since the rest would cost more to find than to keep.
_KEPT = 0.99
# A support has at most so many pixels along an axis. It reaches so many σ beyond its points, and more at each level.
_SUPPORT_PIXELS, _MARGIN, _WIDENING = 200, 0.5, 0.25


def _corners(boxes: np.ndarray) -> Iterator[tuple[int, tuple[np.ndarray, ...]]]:
    """Each corner of the boxes of pixels, with its sign in a sum over them."""
    dim = boxes.shape[-1]
    for sides in itertools.product(range(2), repeat=dim):
        yield (-1) ** sum(sides), tuple(boxes[:, side, axis] for axis, side in enumerate(sides))


def _summed(values: np.ndarray) -> np.ndarray:
    return functools.reduce(np.cumsum, range(values.ndim), values)


def reachable(panels: np.ndarray, images: np.ndarray, owners: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Whether each panel meets one of the boxes `images` whose owner is such a panel. `reach` is that of a kick."""
    dim, lower, upper = panels.shape[-1], panels[:, 0].min(0), panels[:, 1].max(0)
    pitch = np.maximum((upper - lower) / _PIXELS ** (1 / dim), _FINEST * reach)
    shape = ((upper - lower) // pitch).astype(int) + 1

    def pixels(boxes: np.ndarray) -> np.ndarray:
        places = np.floor(np.clip((boxes - lower) / pitch, -2, shape + 2)) + [[0], [1]]
        return np.clip(np.nan_to_num(places), 0, shape).astype(int)

    homes, targets = pixels(panels), pixels(images)
    kept = np.ones(len(panels), bool)
    while True:
        marks = np.zeros(shape + 1, int)
        for sign, corner in _corners(targets[kept[owners]]):
            np.add.at(marks, corner, sign)
        hits = _summed(np.pad(_summed(marks) > 0, (1, 0)))
        before, kept = kept.sum(), kept & (sum(sign * hits[corner] for sign, corner in _corners(homes)) != 0)
        if kept.sum() >= _KEPT * before:
            return kept


class Support:
    """The neighbourhood of some points of the unit box. It widens with each level, so that it hides no error."""

    def __init__(self, points: np.ndarray, sigma: np.ndarray):
        self._sigma, self._shape = sigma, np.minimum(np.ceil(1 / sigma), _SUPPORT_PIXELS).astype(int)
        marks = np.zeros(self._shape, np.int32)
        marks[tuple(np.minimum((points * self._shape).astype(int), self._shape - 1).T)] = 1
        self._hits = _summed(np.pad(marks, (1, 0)))

    def meets(self, panels: np.ndarray, level: int) -> np.ndarray:
        margin = self._sigma * (_MARGIN + _WIDENING * level)
        places = np.floor((panels + [[-1], [1]] * margin) * self._shape).astype(int) + [[0], [1]]
        corners = _corners(np.clip(places, 0, self._shape))
        return np.not_equal(sum(sign * self._hits[corner] for sign, corner in corners), 0)
