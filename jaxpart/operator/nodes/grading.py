"""One axis of the lattice, for noise that spans decades along it.

The axis has several grades, each an even lattice with half the step of the last. A kick is spread onto the grade that
suits its own width. Finer grades exist only in runs round the places where narrow kicks land, and all the runs are laid
end to end. A Gaussian of one grade is exactly a positive sum of those of the next, so each run takes over what the
coarser grade holds there. The finest run round any point then has the whole density at it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.grids import module_of

SPAN = 8.0
"""A kick's variance is between 2 and this many times that of its grade's second half."""

# Runs begin and end on multiples of this many points, which are handed down together.
_BLOCK = 8
# The table of runs has this fixed length. If there are more, the nearest are joined.
_RUNS = 64


class Grading(NamedTuple):
    grades: Int[Array, " runs"]
    firsts: Int[Array, " runs"]
    """Where each run begins, in its own steps from the origin."""
    lengths: Int[Array, " runs"]
    """Zero for padding. Coarse runs come first."""

    @property
    def offsets(self) -> Int[Array, " runs"]:
        """Where each run begins along the axis of the array."""
        return self.lengths.cumsum() - self.lengths

    def run_at(self, steps: Float[Array, " n"], margin: Any, grade: Any = np.inf) -> Int[Array, " n"]:
        """The finest run, up to `grade`, that reaches `margin` points round each place, given in steps of grade 0."""
        xp = module_of(self, steps)
        depth = steps[:, None] * 2.0**self.grades - self.firsts
        covers = (
            (depth >= margin)
            & (depth <= self.lengths - 1 - margin)
            & (self.grades <= xp.reshape(grade, (-1, 1)))
        )
        return (covers * np.arange(len(self.grades))).max(1)

    def point(self, index: Int[Array, " n"]) -> tuple[Array, Array]:
        """The place of some entries of the array, in steps of grade 0, and their own step."""
        run = ((index[:, None] >= self.offsets) & (self.lengths > 0)).sum(1) - 1
        step = 0.5 ** self.grades[run]
        return (index - self.offsets[run] + self.firsts[run]) * step, step


def grade_for(variances: Any, second: Any) -> Any:
    """The coarsest grade that can carry each variance, if grade 0 has this `second` half."""
    xp = module_of(variances, second)
    return xp.maximum(xp.ceil(xp.log2(2 * second / xp.maximum(variances, 1e-200)) / 2 - 1e-9), 0)


def _joined(stretches: np.ndarray, most: int) -> np.ndarray:
    """The union of some intervals, with only the widest gaps kept if it has more than `most` parts."""
    stretches = stretches[np.argsort(stretches[:, 0])]
    ends = np.maximum.accumulate(stretches[:, 1])
    gaps = stretches[1:, 0] - ends[:-1]
    cuts = np.sort(np.argsort(-gaps)[: min((gaps > 0).sum(), most - 1)])
    return np.stack([stretches[np.r_[0, cuts + 1], 0], ends[np.r_[cuts, -1]]], 1)


def make_grading(
    landings: Float[np.ndarray, "n 2"], grades: np.ndarray, steps: float, margin: int
) -> Grading:
    """For kicks of these grades that land in these intervals, on an axis that is so many `steps` of grade 0 long."""
    table, depth = np.zeros((3, _RUNS), int), int(grades.max(initial=0))
    for grade in range(depth + 1):
        stretches = (landings[grades >= grade] if grade else np.array([[0, steps]])) * 2**grade
        blocks = np.floor((stretches + [-margin, margin]) / _BLOCK).astype(int) + [0, 1]
        runs, used = _BLOCK * _joined(blocks, _RUNS // (depth + 1)), np.count_nonzero(table[2])
        table[:, used : used + len(runs)] = np.full(len(runs), grade), runs[:, 0], runs[:, 1] - runs[:, 0]
    return Grading(*table)


def handed_down(
    grading: Grading, values: Float[Array, "length rest"], pitch: Array, reach: int, back: bool
) -> Array:
    """Each run with the masses of the coarser grade added to its own; or going `back`, the transpose of that.

    `reach` is the length of a window of the second half.
    """
    starts = np.arange(0, len(values), _BLOCK)
    places, steps = grading.point(starts)
    parents = grading.run_at(places, reach // 2 + _BLOCK // 2, -jnp.log2(steps) - 0.5)
    sources = (
        (places / (2 * steps)).astype(int) - reach // 2 - grading.firsts[parents] + grading.offsets[parents]
    )
    # In the finer steps, the coarser Gaussians have 4 times the variance, and so lack 3 times.
    gaps = np.arange(_BLOCK)[:, None] - 2 * (np.arange(reach + _BLOCK // 2) - reach // 2)
    shares = jnp.exp(-((gaps * pitch) ** 2) / 6) * pitch / np.sqrt(6 * np.pi)
    live = (steps < 1) & (starts < grading.lengths.sum())

    def add(values: Array, block: tuple[Array, Array, Array]) -> tuple[Array, None]:
        (source, target), matrix = (block[1::-1], shares.T) if back else (block[:2], shares)
        gained = (matrix * block[2]) @ jax.lax.dynamic_slice_in_dim(values, source, matrix.shape[1])
        present = jax.lax.dynamic_slice_in_dim(values, target, len(matrix))
        return jax.lax.dynamic_update_slice_in_dim(values, present + gained, target, 0), None

    return jax.lax.scan(add, values, (sources, starts, live), reverse=back)[0]
