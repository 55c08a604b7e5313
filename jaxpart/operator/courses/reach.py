"""What exits, evolution and likelihoods refuse."""

import numpy as np

from ..._checks import is_traced
from ..._numerics.budget import Budget
from ...systems.noise import Noise
from ...systems.problem import Problem
from ..flows.making import with_their_seals

_ADVICE = "Use simulate(start=...), or trajectories of your own."


def _singular_and_correlated(noise: Noise) -> bool:
    if noise.diagonal or noise.matrix is None or is_traced(noise.matrix):
        return False
    sigmas = np.sqrt(np.diagonal(noise.matrix)) + 1e-150
    return bool(np.linalg.cond(noise.matrix / np.outer(sigmas, sigmas)) > 1e8)


def refuse_forcing(problem: Problem, caller: str) -> None:
    if problem.continuous and problem.system._period is not None:
        raise ValueError(
            f"system is a forced flow, which {caller} does not take. Make the phase a periodic coordinate. {_ADVICE}"
        )


def check_reach(problem: Problem, caller: str) -> Problem:
    """Refuses what nodes cannot do, and gives a flow its seals."""
    if problem.dim > 3:
        raise ValueError(f"system has {problem.dim} dimensions, and {caller} serves up to three. {_ADVICE}")
    refuse_forcing(problem, caller)
    if not problem.continuous and _singular_and_correlated(problem.noise):
        raise ValueError(
            f"noise is both singular and correlated, which {caller} does not take for a map. Turn the axes. {_ADVICE}"
        )
    corner = problem.system.domain[0]
    if not problem.continuous or is_traced((problem, problem.system(corner), problem.noise(corner))):
        return problem
    return with_their_seals([problem])[0]


def too_large(caller: str, budget: Budget) -> ValueError:
    return ValueError(
        f"noise is too weak, or mixing too slow, for the nodes of {caller} within max_memory={budget.max_memory} GiB "
        "and a few minutes. Use a smaller domain, or simulate(start=...)."
    )
