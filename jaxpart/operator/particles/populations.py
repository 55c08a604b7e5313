"""Independent populations of walkers, run until they have forgotten their starts and then until `tol` is met."""

import copy
import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._numerics.batches import loop_length, on_ladder
from ..._numerics.budget import MOST_WORK, SECOND, Budget
from ..._numerics.devices import on_cpu
from ..._numerics.threads import side_by_side
from ...systems.problem import Problem
from ...systems.programs import operations
from ...systems.stepping import Stepped
from ...systems.structure import thread_safe
from ...systems.system import region_of, unit_box
from ...systems.verification import check_step
from ...systems.walkers import Clock, first_states, stride_for
from ..stationary import Stationary
from ..status import Status, judge
from .census import SET_ASIDE, Frame, Pace, Tally, Walkers, advance
from .estimate import centred, copying_bias, face_share, lengthening, steady, weigh
from .swarm import ParticlePlan, make_swarm

COUNT = 32
"""The populations, whose scatter gives every error bar."""

# On a CPU this many share a call, and so a core.
_TOGETHER = 4
# The walkers in a population: at least, and usually. A map with this many operations gets the least.
_SIZES, _DEAR_MAP = (256, 2048), 10**4
# A flow takes many steps to forget, and loses few walkers in each.
_FLOW_SIZE = 512
# A loose `tol` needs no more walkers than this over it.
_SIZE_TIMES_TOL = 16
# At most so many walkers of a population are kept, and so many numbers of them all.
_KEPT, _KEPT_NUMBERS = 2**13, 2**22
# A forced flow's walkers are kept at phase 0 of so many periods.
_SNAPSHOTS = 8
# The bytes held for each coordinate of each walker.
_BYTES = 120
# The work of a walker's step on two cores: in itself, for each coordinate, and for each operation of the map.
_STEP_WORK = 2.0, 5.5, 0.2
# A run is at least this long at the default `tol`, which is what starting it and fitting its density cost.
_LEAST_WORK, _USUAL_TOL = 1.5 * SECOND, 1e-2
# The first length of the windows of time that are compared, and the most work in one.
_FIRST_WINDOW, _LONGEST_WINDOW = 12, 5 * SECOND
# A walker has forgotten one window in the next but one if their means are correlated by less than this, or by chance.
_FORGOTTEN, _BY_CHANCE = 0.03, 6.0
# Every other population starts in a part of the domain of its own, which has this share of each side.
_PATCH = 0.25
# Some others start in boxes round the origin, down to this share of each side.
_NEAREST = 1e-4
# A coordinate that has no spread is given this share of the domain.
_NARROWEST = 1e-9
# A run that would need this many times the work that is left stops after this much.
_HOPELESS, _CONSOLATION = 1.5, 20 * SECOND


def step_work(problem: Problem) -> float:
    """Of one walker."""
    system, noise = problem
    count = operations(
        jax.make_jaxpr(lambda x: (system(x), noise.function and noise.variances(x)))(np.zeros(problem.dim))
    )
    factoring = 0 if noise.diagonal else problem.dim**3 if noise.function else problem.dim**2 / 3
    return float(np.dot(_STEP_WORK, [1, problem.dim, count + factoring]))


def _starts(problem: Problem, size: int, rng: np.random.Generator) -> np.ndarray:
    """By different laws, so that populations which never meet do not agree by accident."""
    uniform = rng.uniform(-1, 1, (COUNT, problem.dim, size + 1))
    x = np.stack([first_states(problem.system, each[:, 1:]) for each in uniform])
    middle, half = (np.asarray(vector)[:, None] for vector in unit_box(problem.system))
    x[1::2] = (1 - _PATCH) * (middle + half * uniform[1::2, :, :1]) + _PATCH * x[1::2]
    # In many dimensions a basin may be a tiny part of the domain, and is then most often near the origin.
    origin = np.clip(0.0, middle - half, middle + half)
    x[2::4] = origin + np.geomspace(1, _NEAREST, size) * (middle + half * uniform[2::4, :, 1:] - origin)
    return x


def _per_call() -> int:
    return _TOGETHER if on_cpu() else COUNT


def total(tallies: list[Tally]) -> Tally:
    return functools.reduce(operator.add, tallies)


class Populations:
    """Making them runs the burn-in, after which `rate` and `forecast` give a first idea of the problem."""

    def __init__(self, problem: Problem, tol: float, stream: int, budget: Budget):
        self.problem, self.tol, self.work = problem, tol, step_work(problem)
        # With a limit on time the user has said how long to go on.
        self.budget = budget.granting(math.inf if budget.timed else MOST_WORK)
        self._closed, self._threads = region_of(problem.system).closed, thread_safe(*problem)
        self._streams, self._begun = itertools.count(stream, COUNT), 0
        system, stepped = problem.system, isinstance(problem.system, Stepped)
        self._timing = (float(system.step), system.per_period) if stepped else (0.0, 0)
        self._largest = budget.bytes / (_BYTES * COUNT * problem.dim)
        size = min(
            on_ladder(int(_SIZE_TIMES_TOL / tol), _SIZES[0], 2),
            _FLOW_SIZE if stepped else _SIZES[self.work < _DEAR_MAP * _STEP_WORK[2]],
        )
        while size > max(self._largest, SET_ASIDE):
            size //= 2
        slots = max(min(_KEPT, 4 * size, _KEPT_NUMBERS // (COUNT * problem.dim)) // SET_ASIDE, 16)
        blank = np.zeros((COUNT, slots, problem.dim + 1, SET_ASIDE))
        self.walkers = Walkers(_starts(problem, size, np.random.default_rng(stream)), blank)
        self.frame, self.stride, self.integrates = Frame(*jax.device_get(unit_box(system))), 1, not stepped
        self.memory, self._tallies = (
            max(system.per_period, 4 * _FIRST_WINDOW) if stepped else _FIRST_WINDOW,
            list[Tally](),
        )
        self.mixes = self._settle()
        self._verify()

    @property
    def size(self) -> int:
        return self.walkers.x.shape[2]

    @property
    def rate(self) -> float:
        return float(self._evidence(self._last).escape_rate)

    @property
    def face_share(self) -> float:
        return float(face_share(self._last))

    @property
    def bias(self) -> float:
        return float(copying_bias(self._last.escapes.sum() / self._last.steps.sum(), self.memory, self.size))

    def spread(self, function: Callable[..., Any], items: Any, work: float) -> Any:
        """`function(items, streams)` for some populations at a time, on all the cores."""
        streams = next(self._streams) + np.arange(COUNT)
        count = _per_call()

        def some(first: int) -> Any:
            return jax.device_get(
                function(*jax.tree.map(lambda x: x[first : first + count], (items, streams)))
            )

        parts = side_by_side(some, range(0, COUNT, count), self._threads)
        self.budget.spend(work)
        self.budget.report()
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)

    def _run(self, steps: float, taper: float = 0.0) -> tuple[Tally, np.ndarray, np.ndarray]:
        legs = self.plan().whole_periods(math.ceil(steps / self.stride), self.stride)
        pace = Pace(legs, loop_length(self.stride), loop_length(int(self.integrates)), self._begun, taper)
        call, self._begun = (
            functools.partial(advance, self.problem, self.frame, pace),
            self._begun + legs * self.stride,
        )
        self.walkers, *seen = self.spread(
            call, self.walkers, legs * self.stride * self.size * COUNT * self.work
        )
        extinct = np.isnan(self.walkers.x[:, 0, 0])
        if extinct.all():
            raise ValueError(
                "domain loses every trajectory at once. Give one that holds the attractor or repeller, or weaker noise."
            )
        if extinct.any():
            others = np.where(extinct, np.resize(np.flatnonzero(~extinct), COUNT), np.arange(COUNT))
            self.walkers, seen = jax.tree.map(lambda x: x[others], (self.walkers, seen))
        return seen[0], seen[1], np.nan_to_num(seen[2]).astype(int)

    def _verify(self) -> None:
        """Raises if the compiled loop does not follow the user's functions. The walkers stay where they are."""
        pace = Pace(1, loop_length(1), loop_length(int(self.integrates)))
        before = jax.tree.map(lambda x: x[: _per_call()], self.walkers)
        after, *_ = jax.device_get(advance(self.problem, self.frame, pace, before, np.arange(_per_call())))
        check_step(*self.problem, Clock(), 0, before.x[0], after.x[0])

    def _adapt(self, tally: Tally) -> None:
        center, width = centred(tally, self.frame)[0]
        self.frame, self._last = (
            Frame(center, np.maximum(width, _NARROWEST * np.asarray(self.problem.widths))),
            tally,
        )
        longest = min(self.memory // 2, self.size // 8)
        self.stride = stride_for((tally.escapes.sum() + 1) / tally.steps.sum(), longest)
        if per_period := self.plan().per_period:
            self.stride = math.gcd(1 << self.stride.bit_length() - 1, per_period)

    def _remembers(self, early: np.ndarray, late: np.ndarray, origins: np.ndarray) -> bool:
        early = np.take_along_axis(early, origins[:, None], 2)
        early, late = (means - means.mean((0, 2), keepdims=True) for means in (early, late))
        shared, first, second = (
            np.einsum("gfn,gfn->f", a, b) / origins.size
            for a, b in [(early, late), (early, early), (late, late)]
        )
        return bool(
            (
                abs(shared) > max(_FORGOTTEN, _BY_CHANCE / origins.size**0.5) * np.sqrt(first * second) + 1e-9
            ).any()
        )

    def _settle(self) -> bool:
        """Doubles the `memory` until nothing is remembered for that long. False if it gave up."""
        for _ in range(2):
            self._adapt(self._run(self.memory, 1.0)[0])
        while True:
            early, (before, _, origins), (after, late, _) = (self._run(self.memory, 1.0) for _ in range(3))
            settled = steady(before, after) and not self._remembers(early[1], late, origins)
            self._adapt(before + after)
            if settled:
                break
            if self.budget.over or 2 * self.memory * self.size * COUNT * self.work > _LONGEST_WINDOW:
                self._tallies = [self._run(self.memory)[0] for _ in range(2)]
                return False
            self.memory *= 2
        self._tallies = [self._run(self.memory)[0] for _ in range(2)]
        seen = self._last = total(self._tallies)
        self.integrates &= bool(seen.expected.sum() > max(seen.escapes.sum() / 2, 1e-3))
        return True

    def _evidence(self, tally: Tally) -> Any:
        return weigh(tally, self.frame, self.bias, self.tol, self._closed)

    def forecast(self, tol: float, aim: float | None = None) -> float:
        """The work of the whole run, if it is to meet `tol`; or for γ, the `aim`."""
        tally = total(self._tallies)
        return (
            lengthening(tally, self.frame, tol, aim or tol, self._closed)
            * float(tally.steps.sum())
            * self.work
        )

    def seems_closed(self) -> bool:
        """Whether nothing escapes even at twice the σ, so that γ is below about 1e-20."""
        if self._last.escapes.any():
            return False
        hot, noise = copy.copy(self), self.problem.noise
        hot.problem = Problem(self.problem.system, noise.times(4.0))
        try:
            return not hot._run(self.memory)[0].escapes.any()
        except ValueError:
            return False

    def plan(self, steps: float = 0.0) -> ParticlePlan:
        return ParticlePlan(
            self.size,
            self.stride,
            self.memory,
            math.ceil(steps),
            self.integrates,
            self._timing[0],
            self._timing[1],
            self.problem.system._walls,
        )

    def _extend(self, work: float) -> None:
        """In calls of about a second, and none so long that its sums in single precision lose digits."""
        per_step = self.size * COUNT * self.work
        calls = math.ceil(max(work / SECOND, work / per_step / 2**12))
        for _ in range(calls):
            if not self.budget.late:
                self._tallies.append(self._run(work / per_step / calls)[0])

    def _grow(self) -> None:
        """Larger populations, if the bias of these would use up much of `tol`."""
        while self.bias > self.tol / 12 and 2 * self.size <= self._largest:
            self.walkers = self.walkers._replace(x=np.tile(self.walkers.x, 2))
            self._tallies = []
        if not self._tallies:
            self._tallies = [self._run(2 * self.memory)[0] for _ in range(3)][1:]

    def _halves(self) -> tuple[Tally, Tally]:
        ends = np.cumsum([tally.steps.sum() for tally in self._tallies])
        middle = int(np.clip(np.searchsorted(ends, ends[-1] / 2), 1, len(ends) - 1))
        return total(self._tallies[:middle]), total(self._tallies[middle:])

    def stationary(self, aim: float, spare: float) -> Stationary:
        """Runs until `tol` is met. If it takes no more than the `spare` work, γ is taken on to the `aim`."""
        if self.mixes and not self.budget.late and self.forecast(self.tol) < _HOPELESS * self.budget.work:
            self._grow()
        per_step = self.size * COUNT * self.work
        least = max(_LEAST_WORK * min(_USUAL_TOL / self.tol, 1) ** 2, self.walkers.kept.shape[1] * per_step)
        self._extend(least)
        while self.mixes and not self.budget.over:
            if not steady(*(halves := self._halves())):
                # Something slow has shown itself only now, so the earlier half was burn-in.
                self.memory = max(2 * self.memory, int(halves[1].steps.sum() / (4 * self.size * COUNT)))
                self._tallies, self.mixes = [halves[1]], self.memory * per_step <= _LONGEST_WINDOW
                self._extend(2 * float(halves[1].steps.sum()) * self.work)
                continue
            tally = total(self._tallies)
            done, evidence = float(tally.steps.sum()) * self.work, self._evidence(tally)
            needed = (
                0.0
                if judge(evidence, self.tol, Status.WORK_LIMIT) == 0
                else max(self.forecast(self.tol), 1.05 * done)
            )
            wanted = max(needed, further if (further := self.forecast(self.tol, aim)) <= spare else 0.0)
            hopeless = needed - done > _HOPELESS * self.budget.work or self.bias > self.tol / 5
            if wanted < done or (hopeless and done > _CONSOLATION):
                break
            self._extend(min(1.15 * wanted - done, 2 * done, self.budget.work))
        tally = total(self._tallies)
        evidence = self._evidence(tally)._replace(mixes=self.mixes and steady(*self._halves()))
        status = Status(judge(evidence, self.tol, Status.WORK_LIMIT))
        plan = self.plan(
            max(min(self.forecast(self.tol), float(tally.steps.sum()) * self.work), least) / per_step
        )
        swarm = make_swarm(self.walkers.kept, tally, self.frame, self.bias)
        if plan.per_period:
            later = [self._run(self.memory / 2) and self.walkers.x for _ in range(_SNAPSHOTS)]
            swarm = swarm._replace(at_start=np.concatenate(later, 2).mT)
        return Stationary(float(evidence.escape_rate), float(evidence.error), status, math.nan, plan, swarm)
