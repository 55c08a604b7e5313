"""The parts of the particles, on numbers that can be checked by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from jaxpart.gaussians.normal import rough_tail
from jaxpart.operator import Swarm
from jaxpart.operator.particles.census import Frame, Tally
from jaxpart.operator.particles.estimate import lengthening, losses, steady, weigh

FRAME, STEPS = Frame(np.zeros(1), np.ones(1)), 10**6


def tally(rng, loss=0.01, means=0.0, steps=STEPS):
    """Of 32 populations that draw independent normal numbers."""
    features = steps * (np.array([0.0, 1.0]) + means) + (steps * np.array([1, 2])) ** 0.5 * rng.normal(
        size=(32, 2)
    )
    counts, blank = np.full(32, float(steps)), np.zeros(32)
    return Tally(counts, 1.0 * rng.binomial(steps, loss, 32), blank, blank, features, counts)


def test_the_rough_tail():
    x = np.linspace(0, 9, 200)
    np.testing.assert_allclose(rough_tail(x.astype(np.float32)), special.ndtr(-x), rtol=3e-5)


def test_error_bars_cover_as_often_as_they_should():
    rng = np.random.default_rng(0)
    found = [weigh(tally(rng), FRAME, 0.0, 0.01, False) for _ in range(400)]
    bars = [(each.escape_rate + np.log(0.99)) / each.error for each in found]
    assert np.std(bars) == pytest.approx(1, abs=0.1) and abs(np.mean(bars)) < 0.15


@given(st.floats(-7, -2), st.integers(0, 100))
def test_a_run_as_long_as_the_forecast_about_meets_tol(exponent, seed):
    rng, loss = np.random.default_rng(seed), 10**exponent
    steps = int(10**7 * lengthening(tally(rng, loss, steps=10**7), FRAME, 0.5, 0.01, False))
    evidence = weigh(tally(rng, loss, steps=steps), FRAME, 0.0, 0.01, False)
    assert 0.5 < evidence.error / (0.01 * max(loss, 1e-6)) < 2


def test_no_escape_at_all_still_has_an_error_unless_there_is_no_way_out():
    none = tally(np.random.default_rng(0), 0.0)
    assert [weigh(none, FRAME, 0.0, 0.01, closed).error for closed in (False, True)] == [1 / (32 * STEPS), 0]


def test_an_escape_past_several_faces_counts_once():
    one = np.ones(32)
    assert losses(Tally(one, 100 * one, 400 * one, 480 * one, None, one)) == pytest.approx(120, rel=1e-3)


def test_drift_and_remembered_starts_are_noticed():
    rng = np.random.default_rng(0)
    own = rng.normal(size=(32, 1)) / 50
    assert steady(tally(rng), tally(rng))
    assert not steady(tally(rng), tally(rng, means=0.01))
    assert not steady(tally(rng), tally(rng, loss=0.011))
    assert not steady(tally(rng, means=own), tally(rng, means=own))


def test_a_swarm_takes_its_moments_from_the_whole_run_and_the_rest_from_its_sample():
    rng = np.random.default_rng(0)
    whole = tally(rng)
    swarm = Swarm(
        rng.normal(size=(32, 200, 1)), rng.random((32, 200)) < 0.9, FRAME, whole.features / STEPS, 0.0
    )

    def observable(x):
        return {"square": 3 * x[0] ** 2, "wave": jnp.exp(1j * x[0])}

    average, error = jax.jit(lambda swarm: (swarm.average(observable), swarm.average_error(observable)))(
        swarm
    )
    assert average["square"] == pytest.approx(3 * swarm.means[:, 1].mean(), rel=1e-8)
    assert error["square"] == pytest.approx(3 * stats.sem(swarm.means[:, 1]), rel=1e-3)
    assert abs(average["wave"] - np.exp(-0.5)) < 3 * error["wave"] < 0.03
