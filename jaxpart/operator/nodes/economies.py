"""Cheaper meshes for a problem that is too dear as it stands, from where some walkers find its mass.

None of them can hide an error. Mass that leaves a box counts against γ, and floors and blurs narrow with each level.
"""

import math
from collections.abc import Iterable, Iterator

import jax
import numpy as np

from ..._numerics.batches import loop_length
from ..._numerics.budget import Budget
from ..._numerics.threads import heed
from ...systems.problem import Problem
from ...systems.walkers import first_states, walk
from .kick import REFINEMENT
from .levels import Meshes
from .mesh import Others
from .reach import Support
from .survey import FAINTEST, Survey, probe, survey

# Level 0 is easy with at most these many entries: for the choice of a floor, of a box and a blur, and of a smoothing.
_EASY_IF_GRADED, _EASY_IF_UNEVEN, _EASY_IF_SLOW = 1e8, 3e7, 8e6
# The finest grade has at least this share of the coarsest variance.
_DEEPEST = 1e-12
# On a line the floor is this share of the least variance that the walkers met, since grades are cheap there.
_DEEPER = 1e-4
# The walkers: their number in the plane and above it, their snapshots, and the usual steps between two.
_WALKERS, _SNAPSHOTS, _STRIDE = (2**11, 2**14), 64, 4
# With this multiple of the noise they reach as far as ρ has 1e-15 of its mass. A box adds this share of their range.
_HOTTER, _MARGIN = 3.0, 0.1
# For a support: the first such multiple; the walkers that show how many escape; the share of γ that matters; and the
# mass that the walkers miss.
_FIRST_HEAT, _LEAVERS, _MATTERS, _FOUND = 2.0, 2**17, 1e-6, 5e-5
# A box is worth a try if it leaves at most this share of the domain.
_SMALLER = 0.7
# A blur is widened by this many levels.
_WIDER = 3
# Along a slow axis the walkers get the time to cross it this often, up to a limit on the steps between snapshots.
_CROSSINGS, _LONGEST_STRIDE = 10, 250
# A box reaches this many blurs beyond them, and along a slow axis continues the fall of their tails this many times.
_BOX_BLURS, _BOX_TAILS = 12, 3
# The blur of a slow axis is between these shares of their range.
_SMOOTHINGS = 1 / 2000, 1 / 25


def _visited(problem: Problem, stride: int = _STRIDE, hotter: float = 1.0) -> np.ndarray | None:
    """Unit points from ρ, roughly; None if the walkers die out, or each of their steps solves an ODE."""
    if problem.system._expense.solver:
        return None
    x = first_states(
        problem.system, np.random.default_rng(0).uniform(-1, 1, (problem.dim, _WALKERS[problem.dim > 2]))
    )
    noise, states = problem.noise.times(hotter), []
    for snapshot in range(2 * _SNAPSHOTS):
        heed()
        states.append(x := np.asarray(walk(problem.system, noise, x, snapshot, loop_length(stride))))
    points = (np.concatenate(states[_SNAPSHOTS:], 1).T - problem.system.domain[0]) / problem.widths
    return None if np.isnan(points).any() else np.asarray(points)


def _with_floors(problem: Problem, known: Survey, points: np.ndarray | None) -> Iterator[Survey]:
    """For a graded lattice: rising floors, from one that hardly any kick from the `points`, or at all, meets."""
    graded = np.array(known.graded)
    if points is not None:
        noises = probe(problem, points)[1]
        met = np.einsum("nii->ni", noises)
        # The rarest kicks stand for the rest.
        extremes = noises[np.concatenate([met.argmin(0), met.argmax(0)])]
        known = known._replace(
            noises=np.concatenate([known.noises, extremes]), typical=np.quantile(met, 0.05, 0)
        )
        least, highest = met.min(0), FAINTEST[1] * np.median(met, 0)
    else:
        least, highest = known.variances.min(0), known.faintest
    floor = np.minimum(least * (_DEEPER if problem.dim == 1 else 1), highest)
    floor = np.maximum(floor, _DEEPEST * known.variances.max(0))
    # Noise that falls this far between the samples may well vanish, and the floor must then fall with the level.
    vanishing = graded & (known.variances.min(0) < known.faintest / 100)
    known = known._replace(
        noises=np.concatenate([known.noises, known.noises[:1] * np.outer(~vanishing, ~vanishing)])
    )
    while True:
        yield known._replace(floor=np.where(graded, floor, known.floor))
        if (floor >= highest)[graded].all():
            return
        floor = np.maximum(floor, np.minimum(4 * floor, highest))


def _with_smoothings(problem: Problem, known: Survey) -> Iterator[Survey]:
    """For a slow axis beside fast ones: ever wider blurs along it, in a box round the mass.

    The fast variables scatter the slow one much more than its own noise does, so ρ is smooth on a far larger scale.
    """
    if known.slow.sum() != 1 or known.graded[axis := int(np.argmax(known.slow))]:
        return
    stride = int(np.clip(_CROSSINGS / (_SNAPSHOTS * max(known.moves[axis], 1e-9)), _STRIDE, _LONGEST_STRIDE))
    if (points := _visited(problem, stride)) is None:
        return
    least, low, high, most = np.quantile(points[:, axis], [0, 1e-3, 1 - 1e-3, 1])
    own = known.variances[:, axis].max() + known.blur[axis]
    width = max(2 * own**0.5, _SMOOTHINGS[0] * (most - least))
    chosen = np.arange(problem.dim) == axis
    known = known._replace(smoothed=True, floor=known.floor * ~chosen, least_blur=own * chosen)
    while width <= _SMOOTHINGS[1] * (most - least):
        blur, box = known.blur.copy(), known.box.copy()
        blur[axis] = width**2
        if not known.periodic[axis]:
            box[:, axis] = least - _BOX_TAILS * (low - least), most + _BOX_TAILS * (most - high)
            box[:, axis] += _BOX_BLURS * width * np.array([-1, 1])
        yield known._replace(blur=blur, box=box)
        width *= 1.25


def _in_a_box(problem: Problem, known: Survey, points: np.ndarray | None) -> Survey | None:
    """Long chains of rare kicks can reach far more of the domain than ρ has any mass in."""
    if points is None or (hot := _visited(problem, hotter=_HOTTER)) is None:
        return None
    lower, upper = np.minimum(points.min(0), hot.min(0)), np.maximum(points.max(0), hot.max(0))
    # Towards a face the noise may vanish, so the margin there is in proportion to the room.
    margins = np.minimum(_MARGIN * (upper - lower), np.array([lower, 1 - upper]) / 2)
    box = np.array([lower, upper]) + [[-1], [1]] * (margins + _BOX_BLURS * known.blur**0.5)
    box = np.where(known.periodic, known.box, box.clip(0, 1))
    return known._replace(box=box) if np.diff(box, axis=0).prod() < _SMALLER else None


def _with_support(problem: Problem, known: Survey) -> Survey | None:
    """Chains of rare kicks reach nearly all of a volume. Mass that is a small share of γ matters, and no less.

    With k times the noise, the walkers go where ρ has the k-th power of the least mass that they can find.
    """
    if problem.region.closed or (points := _visited(problem, hotter=_FIRST_HEAT)) is None:
        return None
    some = points[:: len(points) // _LEAVERS]
    images, noises = probe(problem, some)
    kicks = np.sqrt(_FIRST_HEAT * np.einsum("nii->ni", noises)) * np.random.default_rng(0).normal(
        size=some.shape
    )
    if not (loss := 1 - jax.device_get(problem.region).inside(images + kicks).mean()):
        return None
    heat = math.log(_MATTERS * loss**_FIRST_HEAT) / math.log(_FOUND)
    if heat > _FIRST_HEAT and (hotter := _visited(problem, hotter=heat)) is not None:
        points = np.concatenate([points, hotter])
    return known._replace(support=Support(points, np.sqrt(np.median(known.variances, 0) + known.blur)))


def ways_to_mesh(
    problem: Problem, budget: Budget, max_entries: float = math.inf, everywhere: bool = False
) -> Iterator[Meshes]:
    """An economy, if the problem needs one and one suits it, and then the plain way."""
    known, others = survey(problem), Others(everywhere=everywhere)

    def first_easy(surveys: Iterable[Survey], entries: float) -> Meshes | None:
        """Or else the last."""
        meshes = None
        for each in surveys:
            if (meshes := Meshes(problem, each, budget, max_entries, others)).is_easy(entries):
                break
        return meshes

    def meshes_for(known: Survey) -> Meshes:
        floored = (
            first_easy(_with_floors(problem, known, points), _EASY_IF_GRADED) if any(known.graded) else None
        )
        return floored or Meshes(problem, known, budget, max_entries, others)

    points = _visited(problem) if any(known.graded) and not everywhere else None
    plain, economy = meshes_for(known), None
    if problem.dim > 2 and not everywhere:
        supported = _with_support(problem, plain.known)
        economy = supported and Meshes(problem, supported, budget, max_entries, others)
    elif problem.dim > 1 and not everywhere:
        if known.slow.any() and not plain.is_easy(_EASY_IF_SLOW):
            economy = first_easy(_with_smoothings(problem, plain.known), _EASY_IF_SLOW)
        if not (economy or known.even or plain.is_easy(_EASY_IF_UNEVEN)):
            boxed = _in_a_box(problem, known, _visited(problem) if points is None else points)
            economy = boxed and meshes_for(boxed)
            if known.blur.any() and not (economy and economy.is_easy(_EASY_IF_UNEVEN)):
                wide = (boxed or known)._replace(blur=known.blur * REFINEMENT ** (2 * _WIDER))
                economy = meshes_for(wide._replace(least_blur=known.blur * REFINEMENT))
    if economy:
        economy.economy = True
        yield economy
    yield plain
