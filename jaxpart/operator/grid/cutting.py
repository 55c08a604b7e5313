"""Gauss-Legendre nodes on boxes, which are cut into smooth pieces where a kink or a jump crosses them.

A cut box is integrated along lines, each of which ends on the break, as in R. I. Saye, SIAM J. Sci. Comput.
37 (2015). So the order stays high for a slanted or curved break, and the nodes move with it. A box is its
lower and upper corner in unit coordinates. Where the map has `unseen` jumps, its values are searched for them too.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.batches import in_batches
from ..._numerics.compiling import kernel
from ..._numerics.grids import Cells, product_grid, unit_rule, whole_cells
from ...systems.jumps import jump_between, motion
from ...systems.problem import Problem
from ...systems.region import Region
from ...systems.switches import switches

# The most breaks on one line through a box. More leave a rough piece, and refinement then divides the box.
_BREAKS = 2
# A break is placed to 1e-12 of its box.
_HALVINGS = 40
_BOXES_PER_CALL = 2**9
# The search of a line's values stays this share of it away from the breaks that are known.
_CLEARANCE = 1e-9
# A piece with less than this share of its box's volume is left out.
_NIL = 1e-11


@kernel
def without_holes(boxes: Float[Array, "n 2 d"], region: Region) -> tuple[Float[Array, "n 2 d"], Array]:
    """Boxes cut along the sides of the holes, and whether they fitted in the padding, which comes last.

    Those in a hole shrink to nothing, like the padding. The new ends move with the holes.
    """
    region, size = region.nudged, len(boxes)

    def cut(state: tuple[Array, Array], hole: Array) -> tuple[tuple[Array, Array], None]:
        boxes, used = state
        for axis, side in np.ndindex(region.dim, 2):
            edge, meets = hole[side, axis], ((boxes[:, 0] < hole[1]) & (boxes[:, 1] > hole[0])).all(1)
            crossed = meets & (boxes[:, 0, axis] < edge) & (edge < boxes[:, 1, axis])
            places = jnp.where(crossed, used + jnp.cumsum(crossed) - 1, size)
            before = boxes.at[:, 1, axis].set(jnp.where(crossed, edge, boxes[:, 1, axis]))
            boxes = before.at[places].set(boxes.at[:, 0, axis].set(edge), mode="drop")
            used = used + crossed.sum()
        return (boxes, used), None

    start = boxes, (boxes[:, 1] > boxes[:, 0]).all(1).sum()
    boxes, used = jax.lax.scan(cut, start, region.copies(region.holes).reshape(-1, 2, region.dim))[0]
    return jnp.where(region.in_hole(boxes.mean(1))[:, None, None], boxes[:, :1], boxes), used <= size


def _branch(problem: Problem, u: Array) -> Bool[Array, " s"]:
    return switches(problem, u) > 0


def crossings(problem: Problem, box: Float[Array, "2 d"], unseen: bool) -> Int[Array, " d"]:
    """For each axis, how many of the box's edges along it cross a break."""
    dim = problem.dim
    corners = jnp.where(product_grid([np.arange(2)] * dim), box[1], box[0])
    signs = jax.vmap(partial(_branch, problem))(corners)
    signs = signs.reshape((2,) * dim + signs.shape[1:])
    edges = jnp.stack([jnp.diff(signs, axis=axis).any(-1).ravel() for axis in range(dim)])
    if unseen:
        starts = jnp.stack(
            [corners.reshape(*(2,) * dim, dim).take(0, k).reshape(-1, dim) for k in range(dim)]
        )
        on_edges = jax.vmap(jax.vmap(partial(jump_between, problem, low=0, high=1), (0, None)))
        edges |= jnp.isfinite(on_edges(starts, jnp.diag(box[1] - box[0])))
    return edges.sum(1)


def _switchings(problem: Problem, start: Array, step: Array, movable: bool) -> Float[Array, " breaks"]:
    """The first t in (0, 1) at which start + t · step changes its branch; 1 where there are no more."""
    frozen, origin, along = jax.lax.stop_gradient((problem, start, step))

    def branch(t: Array) -> Array:
        return _branch(frozen, origin + t * along)

    def following(after: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        here = branch(after)

        def halve(_: Array, ends: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            changed = branch(middle) != here
            passed = changed.any()
            return (
                jnp.where(passed, ends[0], middle),
                jnp.where(passed, middle, ends[1]),
                jnp.where(passed, changed, ends[2]),
            )

        _, root, changed = jax.lax.fori_loop(0, _HALVINGS, halve, (after, jnp.ones(()), jnp.zeros_like(here)))
        return root, (root, changed)

    roots, changed = jax.lax.scan(following, jnp.zeros(()), length=_BREAKS)[1]
    if not (movable and changed.size):
        return roots

    def moved(root: Array, changed: Array) -> Array:
        # A switch that feeds others comes before them, and is the one that is continuous.
        def switch(problem: Problem, u: Array) -> Array:
            return switches(problem, u)[jnp.argmax(changed)]

        value, slope = jax.value_and_grad(lambda t: switch(frozen, origin + t * along))(root)
        regular = changed.any() & jnp.isfinite(slope) & (slope != 0)
        # Each of these steps has length zero, and makes one more order of the derivative right.
        t = root
        for _ in range(2):
            gap = jnp.where(regular, switch(problem, start + t * step) - value, 0.0)
            t = t - (gap - jax.lax.stop_gradient(gap)) / jnp.where(regular, slope, 1.0)
        return t

    return jax.vmap(moved)(roots, changed)


def _breaks(
    problem: Problem, start: Array, step: Array, movable: bool, unseen: bool
) -> Float[Array, " breaks"]:
    known = _switchings(problem, start, step, movable)
    if not unseen:
        return known
    *line, ends = jax.lax.stop_gradient(
        (problem, start, step, jnp.concatenate([jnp.zeros(1), known, jnp.ones(1)]))
    )
    more = jax.vmap(partial(jump_between, *line))(ends[:-1] + _CLEARANCE, ends[1:] - _CLEARANCE)
    more = jnp.sort(jnp.where(jnp.isfinite(more) & (jnp.diff(ends) > 2 * _CLEARANCE), more, 1.0))[:_BREAKS]
    if movable:
        more += (more < 1) * jax.vmap(lambda t: motion(problem, start + t * step, step))(more)
    return jnp.sort(jnp.concatenate([known, more]))[:_BREAKS]


def _divided(
    breaks: Float[Array, " breaks"], order: int
) -> tuple[Float[Array, "parts order"], Float[Array, "parts order"]]:
    """Nodes and weights on [0, 1], for each part between the breaks."""
    nodes, weights = unit_rule(order, 1)
    ends = jnp.concatenate([jnp.zeros(1), breaks, jnp.ones(1)])[:, None]
    return ends[:-1] + jnp.diff(ends, axis=0) * nodes[:, 0], jnp.diff(ends, axis=0) * weights


def cut_box(problem: Problem, box: Float[Array, "2 d"], movable: bool, unseen: bool, order: int) -> Cells:
    """The pieces of one box, many of them empty. If they are `movable`, they have derivatives."""
    dim, widths = problem.dim, box[1] - box[0]
    if dim == 1:
        t, weights = _divided(_breaks(problem, box[0], widths, movable, unseen), order)
        return Cells(box[0] + t[..., None] * widths, weights * widths)
    # The lines run along the axis that is crossed most. The others follow it in a ring.
    first = jnp.argmax(crossings(jax.lax.stop_gradient(problem), box, unseen))
    inner, *outer = widths * (np.arange(dim) == (first + np.arange(dim)[:, None]) % dim)
    find = jax.vmap(partial(_breaks, problem, movable=movable, unseen=unseen), (0, None))
    starts, across = box[:1], jnp.ones(1)
    for step in outer:
        # The lines are bundled between the places where a break leaves through the ends of the lines.
        s, weights = _divided(jnp.sort(find(jnp.stack([box[0], box[0] + inner]), step).ravel()), order)
        starts = (starts[:, None] + s.reshape(-1, 1) * step).reshape(-1, dim)
        across = jnp.outer(across, weights).ravel()
    t, along = jax.vmap(partial(_divided, order=order))(find(starts, inner))
    points, volumes = starts[:, None, None] + t[..., None] * inner, across.reshape(-1, 1, 1) * along

    def by_piece(values: Array) -> Array:
        values = values.reshape(*(len(s), order) * (dim - 1), _BREAKS + 1, order, -1)
        # A piece's nodes are ordered as the axes are.
        layouts = [
            [*range(0, 2 * dim, 2), *np.roll(range(1, 2 * dim, 2), k + 1), 2 * dim] for k in range(dim)
        ]
        values = jax.lax.select_n(first.astype(jnp.int32), *(values.transpose(axes) for axes in layouts))
        return values.reshape(-1, order**dim, values.shape[-1])

    return Cells(by_piece(points), by_piece(volumes)[..., 0] * widths.prod())


@kernel(static_argnames="unseen")
def crossed(problem: Problem, boxes: Float[Array, "n 2 d"], unseen: bool) -> Bool[Array, "n d"]:
    """Whether a break lies across each axis of each box."""
    return jax.vmap(partial(crossings, problem, unseen=unseen))(boxes) > 0


def all_crossed(problem: Problem, boxes: np.ndarray, unseen: bool) -> np.ndarray:
    return in_batches(partial(crossed, problem, unseen=unseen), _BOXES_PER_CALL, boxes)


@kernel(static_argnames=("movable", "unseen", "order"))
def cut_boxes(
    problem: Problem, boxes: Float[Array, "n 2 d"], movable: bool, unseen: bool, order: int
) -> Cells:
    return jax.vmap(partial(cut_box, problem, movable=movable, unseen=unseen, order=order))(boxes)


def pieces_of(
    problem: Problem,
    boxes: Float[Array, "n 2 d"],
    most_cut: int,
    most_pieces: int,
    movable: bool,
    unseen: bool,
    order: int,
) -> tuple[Cells, Array]:
    """The pieces of all the boxes, at a fixed length, and whether they fitted in it. Pure."""
    boxes, fits = without_holes(boxes, problem.region) if problem.region.has_holes else (boxes, True)
    pieces, sizes = whole_cells(boxes, order), (boxes[:, 1] - boxes[:, 0]).prod(1)
    live = sizes > 0
    if unseen or jax.eval_shape(switches, problem, boxes[0, 0]).size:
        cut = crossed(jax.lax.stop_gradient(problem), boxes, unseen=unseen).any(1) & live
        chosen = jnp.nonzero(cut, size=most_cut)[0]
        parts = cut_boxes(problem, boxes[chosen], movable=movable, unseen=unseen, order=order)
        real = (parts.volumes.sum(2) > _NIL * sizes[chosen, None]) & (jnp.arange(most_cut) < cut.sum())[
            :, None
        ]
        pieces = jax.tree.map(lambda a, b: jnp.concatenate([a, b.reshape(-1, *a.shape[1:])]), pieces, parts)
        live, fits = jnp.concatenate([live & ~cut, real.ravel()]), fits & (cut.sum() <= most_cut)
    kept = jnp.nonzero(live, size=most_pieces, fill_value=jnp.argmax(live))[0]
    volumes = pieces.volumes[kept] * (jnp.arange(most_pieces) < live.sum())[:, None]
    return Cells(pieces.points[kept], volumes), fits & (live.sum() <= most_pieces)
