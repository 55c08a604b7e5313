"""Limits on memory, time and the fit, and Ctrl-C. The clock is a fake, so nothing here is timed."""

import itertools
import threading
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from references import exact, plain, row_of

import jaxpart as jp
from jaxpart._numerics import budget
from jaxpart.fit.nodes import descent
from jaxpart.operator.grid import first, making, refinement
from jaxpart.partition import catalog

RATE = row_of("lozi", 0.1)["escape_rate"]


@pytest.fixture
def own_gaussians(monkeypatch):
    monkeypatch.setattr(descent, "MOST_WORK", 0)
    return jp.solve(jp.lozi(), 0.1)


def test_a_fit_beyond_its_budget_leaves_the_operators_own_gaussians(own_gaussians, tmp_path):
    own_gaussians.save(tmp_path / "own.npz")
    solution, reference = jp.load(tmp_path / "own.npz"), exact("lozi", 0.1)
    assert solution.converged and not len(solution.history) and "operator's own" in repr(solution)
    assert reference.distance(solution) < 1e-9 and solution.weights.min() > 0
    assert solution.sample(0, 10**4)[:, 0].mean() == pytest.approx(
        reference.average(lambda x: x[0]), abs=0.04
    )


@pytest.mark.slow
def test_the_operators_own_gaussians_can_be_refitted(own_gaussians):
    point = np.array([0.5, 0.2])
    slope = jax.grad(lambda a: jp.refit(own_gaussians, jp.lozi(a), 0.1).density(point))(1.85)
    up, down = (jp.solve_on_grid(jp.lozi(a), 0.1).density(point) for a in (1.851, 1.849))
    assert slope == pytest.approx((up - down) / 0.002, rel=1e-3)
    moved = jp.refit(own_gaussians, jp.lozi(1.9), 0.1)
    assert plain(jp.lozi(1.9), 0.1).distance(moved) < 1e-8


@pytest.mark.filterwarnings("ignore::jaxpart.ConvergenceWarning")
@pytest.mark.parametrize("operator", ["nodes", pytest.param("pieces", marks=pytest.mark.slow)])
def test_whenever_time_runs_out_the_result_is_honest(monkeypatch, operator):
    statuses = set()
    # The first grid is then too coarse.
    monkeypatch.setattr(first, "_SIGMAS", 12.0)
    monkeypatch.setattr(making, "_FEWEST_IF_CHEAP", {})
    for looks in (1, 10, 30, 10**6):
        monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=itertools.count().__next__))
        solution = jp.solve(jp.lozi(), 0.1, operator=operator, max_seconds=looks)
        assert abs(solution.escape_rate - RATE) < 3 * solution.escape_rate_error + 1e-9
        assert solution.average(lambda x: 1.0) == pytest.approx(1)
        statuses.add(solution.status)
    assert statuses == {jp.Status.TIME_LIMIT, jp.Status.CONVERGED}


def test_nodes_beyond_max_memory_are_refused_before_they_are_built(monkeypatch):
    monkeypatch.setattr(refinement, "held_pair", lambda *_, **__: pytest.fail("it was built"))
    with pytest.raises(ValueError, match="max_memory=0.01 GiB"):
        jp.solve(jp.lozi(), 0.1, operator="nodes", max_memory=0.01)


def test_an_interrupt_ends_the_nodes_and_leaves_no_thread(monkeypatch):
    searching, before = threading.Event(), set(threading.enumerate())

    def endless(*_):
        searching.set()
        while True:
            budget.Budget().spend(0)

    def interrupt(*_):
        searching.wait()
        raise KeyboardInterrupt

    monkeypatch.setattr(refinement, "held_pair", endless)
    monkeypatch.setattr(catalog, "_level", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jp.solve(jp.lozi(), 0.1)
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize("name", ["max_memory", "max_seconds"])
@pytest.mark.parametrize("value", [0, -1, "4 GiB", np.nan])
def test_bad_limits(name, value):
    with pytest.raises(ValueError, match=name):
        jp.solve(jp.lozi(), 0.1, **{name: value})
