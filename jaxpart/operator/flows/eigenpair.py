"""ρ and γ of a flow at two orders, by inverse iteration, and the errors that their difference shows. It is pure.

The resolvent's wait is long beside the motion within a well, so a few steps settle each. `hopping` gives their shares.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.compiling import kernel
from ..._numerics.grids import whole_cells
from ..hopping import LEAST, Rates, regrouped, share_errors, shares_of
from ..leading import Parts, each
from ..status import Evidence
from .dissection import Elimination
from .element import interpolation
from .grid import FlowGrid, FlowWells
from .mesh import FlowMesh
from .resolvent import FEW_NUMBERS, Resolvent, make_resolvent
from .standards import MARGIN, STANDARDS

MOST_WELLS = 64
QUICK, BRIEF = 12, 0.1
"""The steps in which a well should settle; and the γτ above which no longer wait would make that quicker."""

LOOSER = 10.0
"""ρ may be off by this many times `tol` in the mean, as for a map."""

# The most steps of all the wells together, and the most shifts for each.
_MOST_STEPS, _MOST_SHIFTS = 80, 100
# Features below this share of the density's width count in proportion to their size, or a pole would never be resolved.
_FEATURE = 1e-3
# The least width of a density, and the relative error that rounding leaves.
_LEAST_WIDTH, _ROUNDING = 1e-7, 1e-10
# A well is hidden if it holds the first share of a start from everywhere, and keeps the second in each wait.
_HIDDEN, _LASTING = 1e-6, 0.9


class Iterate(NamedTuple):
    """At one order."""

    parts: Parts
    shares: Float[Array, " wells"]
    fluxes: Float[Array, "wells+1 wells"]
    """In one wait, from each part into each other well, and last out of the domain. Errors may make them negative."""
    lost: Float[Array, " wells"]
    """The same into cells that were left out."""
    kept: Array
    drift: Array
    """The relative change that further steps would still make."""
    steps: Int[Array, ""]
    """With the work of any shifts, in the same units."""
    wait: Array
    """One for which the resolvent settles quickly. It is −1/s after a shift s."""

    @property
    def masses(self) -> Array:
        return self.shares @ self.parts

    @property
    def loss(self) -> Array:
        """γτ."""
        return self.fluxes[-1] @ self.shares / self.kept

    @property
    def rates(self) -> Rates:
        return Rates(abs(self.fluxes[:-1]), abs(self.fluxes[-1]))


def cores_of(wells: FlowWells, resolvent: Resolvent) -> Parts:
    cells = wells.labels == np.arange(len(wells.seeds))[:, None]
    return jnp.repeat(1.0 * cells, resolvent.generator.volumes.shape[1], 1)


class _Shifting(NamedTuple):
    masses: Float[Array, " n"]
    shift: Array
    rate: Array
    change: Array
    rounds: Int[Array, ""]


@kernel(brief=FEW_NUMBERS)
def _by_shifts(
    resolvent: Resolvent, elimination: Elimination, wells: FlowWells, first: Iterate, tol: Array
) -> _Shifting:
    """The leading eigenvector of each well by itself, if the `first` steps found that other modes escape hardly faster.

    The shift goes halfway to γ in each round. Below γ the resolvent is positive, so the tails keep their precision. A
    Krylov method would lose it, and under a strong drift would then settle on a value that is no eigenvalue at all.
    """

    def round_(allowed: Array, state: _Shifting) -> _Shifting:
        shifted = make_resolvent(resolvent.generator, elimination, -1 / state.shift, differentiable=False)

        def step(masses: Array, _: None) -> tuple[Array, Array]:
            image = allowed * shifted.step(masses)
            return image / image.sum(), image.sum()

        masses, multipliers = jax.lax.scan(step, state.masses, length=QUICK)
        rate = state.shift * (1 - 1 / multipliers[-1])
        change = jnp.abs(masses - state.masses).sum() + jnp.abs(1 - state.rate / rate)
        return _Shifting(masses, (state.shift + rate) / 2, rate, change, state.rounds + 1)

    def leading(well: tuple[Array, Array]) -> _Shifting:
        allowed, masses = well
        start = _Shifting(masses, -1 / resolvent.wait, jnp.zeros(()), 1.0 * needed, jnp.asarray(0))
        return jax.lax.while_loop(
            lambda state: (state.change > tol) & (state.rounds < _MOST_SHIFTS),
            partial(round_, allowed),
            start,
        )

    needed = (first.loss > BRIEF) & (first.drift > tol)
    cores = cores_of(wells, resolvent)
    return jax.lax.map(leading, (1 - cores.sum(0) + cores, first.parts))


@kernel(brief=FEW_NUMBERS)
def _iterated(
    resolvent: Resolvent, wells: FlowWells, start: Parts, tol: Array, faint: Array, most_steps: Array
) -> Iterate:
    """With a `start` of zero it sets out from one cell of each well, so that the tails never have to be drained."""
    assert resolvent.leaving is not None
    leaves, lost = resolvent.leaving
    cores = cores_of(wells, resolvent)
    count = len(cores)
    seeded = wells.seeds[:, None] == np.arange(len(wells.labels))
    parts = jnp.where(
        start.any(), start, (seeded[..., None] * resolvent.generator.element.weights).reshape(count, -1)
    )

    def step(state: tuple[Iterate, Parts, Array, Array]) -> tuple[Iterate, Parts, Array, Array]:
        last, parts, before, _ = state
        images = each(resolvent.step, parts)
        fluxes = jnp.vstack([cores @ images.T * (1 - np.eye(count)), parts @ leaves])
        rates = Rates(jnp.abs(fluxes[:-1]), jnp.abs(fluxes[-1]))
        shares = shares_of(rates)
        moved = regrouped(images, cores, rates, shares)
        of_fluxes = jnp.abs(fluxes - last.fluxes).sum(0) / (jnp.abs(fluxes).sum(0) + faint)
        change = jnp.maximum(jnp.abs(moved - parts).sum(1).max(), jnp.where(last.steps, of_fluxes.max(), 1.0))
        drift = change / jnp.maximum(1 - change / (before + LEAST), 1e-2)
        only_rounding = (change < 1e3 * tol) & (change > before)
        going = (drift > tol) & ~only_rounding & (last.steps + 1 < most_steps)
        kept = shares @ images.sum(1)
        found = Iterate(parts, shares, fluxes, parts @ lost, kept, drift, last.steps + 1, resolvent.wait)
        return found, moved, change, going

    nil = jnp.zeros(())
    each_well = jnp.zeros(count)
    blank = Iterate(
        parts, each_well, jnp.zeros((count + 1, count)), each_well, nil, nil, jnp.asarray(0), resolvent.wait
    )
    return jax.lax.while_loop(lambda state: state[3], step, (blank, parts, nil + jnp.inf, jnp.asarray(True)))[
        0
    ]


@kernel(brief=True)
def _after_shifts(found: Iterate, shifts: _Shifting) -> Iterate:
    return found._replace(
        drift=found.drift + shifts.change.max(),
        steps=found.steps + 3 * QUICK * shifts.rounds.max(),
        wait=-1 / shifts.shift.min(),
    )


def inverse_iteration(grid: FlowGrid, resolvent: Resolvent, tol: float) -> Iterate:
    """Until the parts are steady to `tol`, and so is any flux that matters."""
    wells = grid._wells
    assert wells is not None
    limits = np.asarray(tol), STANDARDS[grid._mesh.dim].least_hop * grid._pace
    most_steps = np.asarray(max(_MOST_STEPS // len(wells.seeds), QUICK + 4))
    blank = np.zeros((len(wells.seeds), resolvent.generator.volumes.size))
    if not grid._shifted:
        return _iterated(resolvent, wells, blank, *limits, most_steps)
    first = _iterated(resolvent, wells, blank, *limits, np.asarray(QUICK))
    shifts = _by_shifts(resolvent, grid._elimination, wells, first, np.asarray(tol))
    return _after_shifts(_iterated(resolvent, wells, shifts.masses, *limits, most_steps), shifts)


@kernel(brief=FEW_NUMBERS)
def hides_a_well(resolvent: Resolvent, wells: FlowWells, parts: Parts) -> Bool[Array, ""]:
    """Whether some of a start from everywhere lasts, and does not settle as the `parts` have."""
    cores = cores_of(wells, resolvent)

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        masses, size, _, steps = state
        masses = resolvent.step(masses)
        masses -= (cores @ masses / (cores * parts).sum(1)) @ parts
        return masses, jnp.abs(masses).sum(), size, steps + 1

    start = resolvent.volumes / resolvent.volumes.sum(), jnp.ones(()), jnp.ones(()), jnp.asarray(0)
    _, size, before, _ = jax.lax.while_loop(lambda s: (s[1] > _HIDDEN) & (s[3] < 2 * QUICK), step, start)
    return (size > _HIDDEN) & (size > _LASTING * before)


class Comparison(NamedTuple):
    fine: Iterate
    check: Iterate
    distance: Array
    """Between the two densities of any well, in L¹."""
    moments: Array
    """The largest change of a first or second moment, on the scale of the density's width."""
    shares: Array
    """The largest relative change of a well's share."""
    unseen: Array
    """How far a share could move by hops that are too rare to resolve."""
    error: Array
    """Of γτ, with no margin."""
    residual: Array
    """As the distance d, which is a square."""
    discounts: Float[Array, " n"]
    """The share to which the errors in each cell count."""

    def at_order(self, check: bool) -> Iterate:
        return self.check if check else self.fine

    def evidence(self, grid: FlowGrid, tol: Any, closed: bool) -> Evidence:
        floor = STANDARDS[grid._mesh.dim].least_escape * grid._pace
        return _evidence(self, grid._wait, floor, np.asarray(tol) if isinstance(tol, float) else tol, closed)


@kernel(brief=True)
def _evidence(seen: Comparison, wait: Array, floor: Array, tol: Array, closed: Array) -> Evidence:
    loss = jnp.where(closed, 0.0, seen.fine.loss)
    error = jnp.where(closed, 0.0, MARGIN * seen.error)
    nil = (jnp.abs(loss) + error / MARGIN <= 2 * floor) & ~(error < tol * loss)
    return Evidence(
        escape_rate=jnp.where(nil, 0.0, jnp.maximum(loss, 0.0) / wait),
        error=jnp.where(nil & ~closed, 2 * floor, error) / wait,
        resolved=jnp.array([seen.distance / LOOSER, seen.moments, seen.shares]).max() <= tol,
        nil=nil,
        mixes=~(seen.unseen > tol) & (len(seen.fine.shares) <= MOST_WELLS),
    )


@kernel(brief=FEW_NUMBERS)
def compare(mesh: FlowMesh, fine: Iterate, check: Iterate, pace: Array) -> Comparison:
    """`pace` is the flow's, in units of one over the wait."""
    standards = STANDARDS[mesh.dim]
    order, lower = standards.orders
    wells = len(fine.shares)
    rough = check.parts.reshape(wells, len(mesh.cells), -1) @ interpolation(lower, order, mesh.dim).T
    gaps = fine.parts.reshape(rough.shape) - rough
    masses = fine.masses
    change = masses - check.shares @ rough.reshape(wells, -1)

    points = whole_cells(mesh.boxes, order).points.reshape(-1, mesh.dim)
    points = points - masses @ points
    widths = jnp.maximum(jnp.abs(masses @ points**2) ** 0.5, _LEAST_WIDTH)
    moments = jnp.maximum(jnp.abs(change @ points / widths), jnp.abs(change @ points**2 / widths**2)).max()
    discounts = jnp.minimum(mesh.widths / (_FEATURE * widths), 1).min(1)
    # The shape of ρ in a narrow cell does not matter, but its mass does.
    moments = jnp.maximum(moments, jnp.abs(change.reshape(len(discounts), -1).sum(1)) @ (1 - discounts))
    lost = jnp.abs(fine.lost) / fine.kept
    distance = (jnp.abs(gaps).sum(2) @ discounts).max() + fine.drift + lost.max() / pace

    unseen = share_errors(fine.rates, standards.least_hop * pace)
    moved = jnp.abs(fine.shares - check.shares)
    return Comparison(
        fine=fine,
        check=check,
        distance=distance,
        moments=moments,
        shares=(moved / (fine.shares + standards.least_share + 1e6 * unseen)).max(),
        unseen=unseen.max(),
        error=jnp.abs(fine.loss - check.loss)
        + lost @ fine.shares
        + (fine.drift + _ROUNDING) * jnp.abs(fine.loss),
        residual=(distance + moments + moved.sum() + _ROUNDING) ** 2,
        discounts=discounts,
    )
