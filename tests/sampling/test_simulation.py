import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import on_grid, row_of, system_of
from scipy import stats

import jaxpart as jp
from jaxpart._numerics.random import normal


@pytest.mark.parametrize(("name", "noise"), [("lozi", 0.01), ("quartic", 0.0025)])
def test_simulation_matches_the_references(name, noise):
    row = row_of(name, noise)
    run = jp.simulate(system_of(row), noise, 10**7, jax.random.key(1))
    assert abs(run.escape_rate - row["escape_rate"]) < 4 * run.escape_rate_error < 0.02 * row["escape_rate"]
    assert run.average(lambda x: x[0] ** 2) == pytest.approx(row["mean_x2"], rel=5e-3)
    shot_noise = (
        run.histogram.size / np.prod(np.diff(row["domain"], axis=0)) / run.steps / row["integral_rho2"]
    )
    assert 0.7 < jp.distance(run, on_grid(name, noise)) / shot_noise < (1.5 if name == "lozi" else 6)
    assert run.histogram.shape == ((800, 800) if name == "lozi" else (2000,))


def test_simulation_error_bar_is_a_standard_error():
    runs = [jp.simulate(jp.lozi(), 0.1, 5 * 10**5, seed, bins=10) for seed in range(16)]
    scores = [(run.escape_rate - row_of("lozi", 0.1)["escape_rate"]) / run.escape_rate_error for run in runs]
    assert 0.55 < np.sqrt(np.mean(np.square(scores))) < 1.6


@pytest.mark.slow
def test_simulation_and_grid_agree_on_noise_that_depends_on_x():
    def noise(x):
        return jnp.array([[0.03 + 0.02 * x[0] ** 2, 0.01], [0.01, 0.03]])

    run, grid = jp.simulate(jp.lozi(), noise, 4 * 10**6), jp.solve_on_grid(jp.lozi(), noise)
    assert abs(run.escape_rate - grid.escape_rate) < 4 * run.escape_rate_error


def test_simulation_above_two_dimensions():
    run = jp.simulate(jp.Map(lambda x, p: x / 2, domain=([-9] * 3, [9] * 3)), [0.75, 0.3, 0], 10**6)
    assert run.escape_rate == 0
    np.testing.assert_allclose(run.average(lambda x: x**2), [1, 0.4, 0], atol=0.01)


def test_simulation_takes_the_steps_asked_for_and_coarse_bins_do_not_blur_averages():
    run, row = jp.simulate(jp.lozi(), 0.01, 2 * 10**7, bins=(7, 10)), row_of("lozi", 0.01)
    assert 1 <= run.steps / 2e7 < 1.15 and run.histogram.shape == (7, 10)
    assert run.escape_rate == pytest.approx(-np.log1p(-run.escapes / run.steps))
    assert abs(run.escape_rate - row["escape_rate"]) < 4 * run.escape_rate_error
    assert run.average(lambda x: x[0] ** 2) == pytest.approx(row["mean_x2"], rel=3e-3)
    assert run.histogram.mean() * 25 == pytest.approx(1)


def test_simulation_refusals():
    for name, value in [("steps", 0), ("bins", 10**6), ("key", "seed"), ("walkers", 1)]:
        with pytest.raises(ValueError, match=name):
            jp.simulate(jp.lozi(), 0.1, **{name: value})
    with pytest.raises(ValueError, match="left the domain"):
        jp.simulate(jp.lozi(domain=([5, 5], [6, 6])), 0.1, 5 * 10**5, bins=10)


def test_ctrl_c_stops_a_simulation_on_several_threads():
    before = jp.simulate(jp.lozi(), 0.01, 10**6, walkers=8192, bins=(7, 10))
    # A shell's background job inherits SIGINT as ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        jp.simulate(jp.lozi(), 0.01, 10**10, bins=(7, 10))
    signal.signal(signal.SIGINT, handler)
    after = jp.simulate(jp.lozi(), 0.01, 10**6, walkers=8192, bins=(7, 10))
    np.testing.assert_array_equal(before.histogram, after.histogram)


def test_kicks_are_independent_normals():
    kicks = np.asarray(normal(7, (2, 200_000)), dtype=float)
    assert stats.kstest(kicks.ravel(), "norm").pvalue > 0.01
    assert stats.kurtosis(kicks.ravel()) == pytest.approx(0, abs=0.03)
    rows = np.concatenate([kicks, normal(8, (1, 200_000)), np.roll(kicks[:1], 1), kicks[:1] ** 2])
    assert np.abs(np.corrcoef(rows) - np.eye(5)).max() < 0.012


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.slow
def test_errors_of_averages_in_closed_form(dim):
    system = jp.Map(lambda x, p: 0.9 * x, None, ([-2] * dim, [2] * dim))
    run, variance = jp.simulate(system, 0.01, 2**22), 0.01 / 0.19
    (mean, square), errors = (f(lambda x: (x[0], x[0] ** 2)) for f in (run.average, run.average_error))
    assert abs(mean) < 4 * errors[0] and abs(square - variance) < 4 * errors[1]
    # A histogram holds every step, and 19 of them count as one independent sample.
    samples = run.steps / 19 if dim < 3 else min(run.steps / 19, len(run.samples))
    assert errors[0] == pytest.approx(np.sqrt(variance / samples), rel=0.4)


def test_a_start_picks_the_well():
    run = jp.simulate(
        jp.Map(lambda x, p: jnp.tanh(2 * x), None, (-3, 3)), 1e-3, 10**5, start=[[-1.0], [-0.5]]
    )
    assert run.converged and run.average(lambda x: x[0]) == pytest.approx(-0.957, abs=0.005)
