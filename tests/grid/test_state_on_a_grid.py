"""`make_grid`, and the stationary state and the operator on it, against plain Nyström codes and published rows."""

import re
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from dense_line import Dense, line_grid
from field_cases import FIELD_CASES
from gallery_cases import two_wells
from hypothesis import given
from hypothesis import strategies as st
from nystrom import reference
from random_families import wave
from references import (
    CUBE,
    FIELD_MAPS,
    LINE,
    RARE_RATES,
    SPRING,
    WRAPPED_MAPS,
    exact,
    plain,
    rare_system,
    rate_of_the_cube,
    row_of,
)

import jaxpart as jp
from jaxpart._numerics.devices import on_cpu

slow = pytest.mark.slow


def on_line(slope, noise):
    return jp.solve_on_grid(LINE.with_params(slope=slope), noise, grid=line_grid())


def solved(system, noise, whole=False):
    result = jp.solve_on_grid(system, noise, grid=jp.make_grid(system, noise, whole=whole))
    assert result.converged
    return result


def assert_rate(result, rate, uncertainty=0.0):
    assert abs(result.escape_rate - rate) <= result.escape_rate_error + uncertainty
    assert result.escape_rate_error <= 1e-3 * rate


@given(st.floats(-0.9, 0.9), st.floats(0.04, 0.3))
def test_the_error_bar_holds_between_the_listed_values(slope, noise):
    result = on_line(slope, noise)
    assert result.converged
    assert_rate(result, Dense(slope, noise).escape_rate())


def test_the_density_and_what_follows_from_it():
    result, truth = on_line(0.5, 0.1), plain(LINE, 0.1, ())
    square = result.average(lambda x: x[0] ** 2)
    assert (
        abs(square - truth.average(lambda x: x[0] ** 2)) <= result.average_error(lambda x: x[0] ** 2) < 1e-4
    )
    assert result.density([0.3, 2.0]) == pytest.approx([truth.density([0.3]), 0], rel=1e-5)
    assert result.message == "converged" and "nodes" in repr(result) and "cells" in repr(line_grid())


@slow
def test_the_spectrum():
    result, truth = on_line(0.5, 0.1), plain(LINE, 0.1, ())
    assert result.eigenvalues(3) == pytest.approx(truth.eigenvalues(3), abs=1e-7)
    assert result.autocorrelation(lambda x: x[0], 4) == pytest.approx(
        truth.autocorrelation(lambda x: x[0], 4), abs=1e-7
    )
    assert jp.distance(result, jp.solve_on_grid(LINE, 0.1)) < 1e-9


def test_what_the_grid_does_not_resolve_is_not_converged():
    for noise in (2e-3, 1e-7):
        with pytest.warns(jp.ConvergenceWarning, match="make_grid"):
            assert not on_line(0.5, noise).converged
    with pytest.warns(jp.ConvergenceWarning):
        assert not jp.solve_on_grid(LINE, 0.04, 1e-8, grid=line_grid()).converged


@slow
def test_an_attractor_that_is_born_outside_the_cells_is_noticed():
    """A deep dip makes a second well. No kick reaches it, but it outlives the first, which lies beside the exit."""

    def dipped(x, p):
        return 0.8 * x + 0.2 - p["dip"] * jnp.exp(-8 * (x + 1) ** 2)

    system = jp.Map(dipped, {"dip": 0.0}, (-2, 1.05))
    grid = jp.make_grid(system, 2e-4, whole=False)
    assert jp.solve_on_grid(system.with_params(dip=0.3), 2e-4, grid=grid).converged
    with pytest.warns(jp.ConvergenceWarning, match="make_grid"):
        assert not jp.solve_on_grid(system.with_params(dip=0.5), 2e-4, grid=grid).converged


def test_a_map_that_calls_lapack_is_kept_on_one_thread():
    """On two it can hang, but only now and then."""
    threads = set()

    def halved(x, p):
        threads.add(threading.current_thread())
        return jnp.linalg.solve(2 * jnp.eye(1), x)

    result = jp.solve_on_grid(jp.Map(halved, None, (-1, 1)), 0.1, grid=line_grid())
    assert_rate(result, Dense(0.5, 0.1).escape_rate())
    assert threads == {threading.current_thread()}


def test_under_jit_a_map_hands_lapack_one_matrix_at_a_time():
    """The two orders' batches would run at once, and can hang."""

    def state(slope):
        system = jp.Map(lambda x, p: p * jnp.linalg.solve(jnp.diag(1 + x**2), x), slope, (-1, 1))
        result = jp.solve_on_grid(system, 0.1, grid=grid)
        return result.escape_rate, result.converged

    grid = line_grid()
    program = jax.jit(jax.value_and_grad(state, has_aux=True)).lower(0.5).compile().as_text()
    matrices = re.findall(r"= \(f64\[([\d,]+)\].*lapack_dgetrf", program)
    assert set(matrices) == ({"1,1"} if on_cpu() else set())


def test_refusals():
    grid = line_grid()
    for call, message in [
        (lambda: jp.make_grid(jp.coupled_lozi(2), 0.1), "up to three"),
        (lambda: jp.make_grid(LINE, []), "noise"),
        (lambda: jp.make_grid(LINE, 0.1, {"size": [1]}), "size"),
        (lambda: jp.make_grid(LINE, 0.1, whole="no"), "whole"),
        (lambda: jp.make_grid(jp.lozi(), 0.01, max_memory=1e-3), "max_memory"),
        (lambda: jax.jit(lambda noise: jp.make_grid(LINE, noise))(0.1), "concrete"),
        (lambda: jax.jit(lambda noise: jp.solve_on_grid(LINE, noise))(0.1), "make_grid"),
        (lambda: jp.solve_on_grid(LINE, 0.1, grid=100), "make_grid"),
        (lambda: jp.solve_on_grid(jp.lozi(), 0.1, grid=grid), "dimensions"),
        (lambda: jp.solve_on_grid(SPRING, 0.1, grid=grid), "Flow"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@slow
@pytest.mark.newest
def test_transformations():
    def ours(x):
        # The map closes over its slope, and so does the noise.
        system = jp.Map(lambda y, _: x[0] * y, None, (-1, 1))
        result = jp.solve_on_grid(system, lambda y: x[1] + 0 * y, grid=line_grid())
        return jnp.stack([result.log_escape_rate, result.average(lambda y: y[0] ** 2)])

    def theirs(x):
        chain = Dense(*x)
        return jnp.stack([jnp.log(chain.escape_rate()), chain.stationary() @ chain.points**2])

    x = jnp.array([0.6, 0.08])
    np.testing.assert_allclose(jax.jit(jax.hessian(ours))(x), jax.hessian(theirs)(x), 1e-4)
    noises = jnp.array([0.05, 0.2, 1e-3])
    many = jax.jit(jax.vmap(on_line, (None, 0)))(0.5, noises)
    assert many.converged.tolist() == [True, True, False] and "GridSolution" in repr(many)
    np.testing.assert_allclose(
        many.escape_rate[:2], [Dense(0.5, each).escape_rate() for each in noises[:2]], 1e-6
    )


@slow
def test_one_compiled_step_serves_a_fit_and_another_grid():
    target, optimizer, traces = Dense(0.7, 0.1).escape_rate(), optax.sgd(0.01), []

    @jax.jit
    def step(slope, grid):
        def loss(slope):
            result = jp.solve_on_grid(LINE.with_params(slope=slope), 0.1, grid=grid)
            return (result.log_escape_rate - jnp.log(target)) ** 2

        traces.append(slope)
        return optax.apply_updates(slope, optimizer.update(jax.grad(loss)(slope), optimizer.init(slope))[0])

    slope = np.array(0.4)
    for grid in (line_grid(), jp.make_grid(LINE, 0.02)):
        for _ in range(30):
            slope = np.array(step(slope, grid))
    assert slope == pytest.approx(0.7, abs=1e-5) and len(traces) == 1


@slow
def test_lozi():
    row, grid = row_of("lozi", 0.01), jp.make_grid(jp.lozi(), 0.01)

    def rate(a, b, noise):
        result = jp.solve_on_grid(jp.lozi(a, b), noise, grid=grid)
        return result.escape_rate, result

    slopes, result = jax.jit(jax.grad(rate, (0, 1, 2), has_aux=True))(1.85, 0.3, 0.01)
    assert_rate(result, row["escape_rate"])
    assert slopes == pytest.approx(tuple(row["escape_rate_derivative"].values()), rel=1e-4)
    assert result.average(lambda x: x[0]) == pytest.approx(row["mean_x"], abs=1e-6)
    assert result.converged and exact("lozi", 0.01).distance(result) < 1e-6


@slow
@pytest.mark.parametrize("row", [RARE_RATES[2], RARE_RATES[4]], ids=["line", "logistic"])
def test_rare_rates(row):
    assert_rate(solved(rare_system(row["map"]), row["noise"]), row["escape_rate"])


@slow
@pytest.mark.parametrize(
    ("system", "noise"),
    [
        (jp.Map(two_wells, 0.02, (-3, 3)), 0.01),
        (jp.Map(lambda x, p: 0.98 * x - 0.48 * wave(3 * x) + 0.01, None, (-1.05, 1.1)), 6e-4),
    ],
    ids=["two", "seven"],
)
def test_wells(system, noise):
    result, truth = solved(system, noise, whole=True), reference(system, noise, wells=True)
    assert result.average(lambda x: x[0]) == pytest.approx(truth.average(lambda x: x[0]), abs=1e-5)


@slow
def test_a_hole_that_moves():
    def doubling(end):
        return jp.Map(lambda x, p: 2 * x, None, (0, 1), True, [(0, end)])

    grid = jp.make_grid(doubling(0.25), 1e-4)
    assert_rate(jp.solve_on_grid(doubling(0.25), 1e-4, grid=grid), WRAPPED_MAPS[1]["escape_rate"])
    rate = jax.jit(
        jax.value_and_grad(lambda end: jp.solve_on_grid(doubling(end), 1e-4, grid=grid).escape_rate)
    )
    for end in (0.25, 0.2345):
        below, above = (plain(doubling(end + nudge), 1e-4, ()).escape_rate for nudge in (-1e-5, 1e-5))
        assert rate(end) == pytest.approx(((above + below) / 2, (above - below) / 2e-5), rel=1e-4)


@slow
def test_a_wall_is_a_mirror():
    half = jp.Map(LINE.f, LINE.params, (0, 1), walls=[("reflecting", "absorbing")])
    assert_rate(solved(half, 0.1), Dense(0.5, 0.1).escape_rate())


@slow
@pytest.mark.parametrize("name", ["environmental logistic", "threshold autoregression"])
def test_noise_that_vanishes(name):
    [row] = [row for row in FIELD_MAPS if row["name"] == name]
    result = solved(*FIELD_CASES[name])
    assert_rate(result, row["escape_rate"][0], 4 * row["escape_rate"][1])
    assert result.average(lambda x: x[0]) == pytest.approx(row["mean"][0], abs=4 * row["mean"][1])


@slow
def test_correlated_noise():
    noise = np.array([[0.1, -0.05], [-0.05, 0.08]])
    assert_rate(solved(jp.lozi(), noise), plain(jp.lozi(), noise).escape_rate)


@slow
def test_three_dimensions():
    assert_rate(solved(CUBE, 0.05), rate_of_the_cube(0.05))


@slow
def test_the_operator():
    def survival(slope):
        operator = jp.transfer_operator(LINE.with_params(slope=slope), 0.1, grid=line_grid())
        return operator.step(operator.step(operator.volumes)).sum()

    def truth(slope):
        chain = Dense(slope, 0.1)
        return (chain.weights @ chain.rows @ chain.rows).sum()

    np.testing.assert_allclose(
        jax.jit(jax.value_and_grad(survival))(0.6), jax.value_and_grad(truth)(0.6), 1e-7
    )
    system = jp.standard_map(holes=[([0.2, 0.2], [0.4, 0.4])])
    operator = jp.transfer_operator(system, 0.01, grid=jp.make_grid(system, 0.01))
    masses, values = np.random.default_rng(0).uniform(size=(2, len(operator.points)))
    assert values @ operator.step(masses) == pytest.approx(operator.step_back(values) @ masses)
    np.testing.assert_allclose(operator.step_back(np.ones_like(values)) + operator.leaks.sum(1), 1, atol=1e-8)
    assert operator.volumes.sum() == pytest.approx(0.96) and operator.step(masses).min() >= 0
