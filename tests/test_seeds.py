"""A seed of any size works wherever one is taken, and different seeds give different numbers."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import LINE, SPRING, plain

import jaxpart as jp
from jaxpart._checks import random_key
from jaxpart.fit.settings import check_settings

LARGE = 20261225, 2**64 - 1, 10**400


@given(st.integers(0, 2**200), st.sampled_from([1, 2**23, 2**32, 2**53, 2**64]))
def test_seeds_stay_apart(seed, gap):
    first, second = (check_settings(seed=each) for each in (seed, seed + gap))
    assert first.seed == seed and 0 <= first.stream < 2**62 and abs(first.stream - second.stream) > 2**40
    first, second = (jax.random.key_data(random_key(each)).tolist() for each in (seed, seed + gap))
    assert first != second


def test_a_key_in_any_form():
    for seed in np.uint64(7), np.array(7), 7.0, jax.random.PRNGKey(7):
        assert random_key(seed) == jax.random.key(7)


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["particles", "pieces"])
def test_solve_save_and_refit(operator, tmp_path):
    exact, rates = plain(LINE, 0.1, ()).escape_rate, set()
    for seed in LARGE:
        jp.solve(LINE, 0.1, tol=0.05, seed=seed, operator=operator).save(tmp_path / "solution.npz")
        solution = jp.load(tmp_path / "solution.npz")
        assert solution.settings.seed == seed and solution.escape_rate == pytest.approx(exact, rel=0.05)
        rates.add(solution.escape_rate)
    assert len(rates) == len(LARGE)
    assert jp.refit(solution, LINE, 0.1).escape_rate == pytest.approx(exact, rel=0.05)
    assert jp.steps.init(solution, LINE, 0.1, LARGE[-1]).escape_rate == pytest.approx(exact, rel=0.05)


@pytest.mark.slow
def test_the_others():
    exact, seed = plain(LINE, 0.1, ()).escape_rate, LARGE[-1]
    assert jp.simulate(LINE, 0.1, 10**6, seed).escape_rate == pytest.approx(exact, rel=0.05)
    assert jp.lyapunov_exponents(LINE, 0.1, 10**5, seed).exponents == pytest.approx([np.log(0.5)])
    flow = jp.solve(SPRING, 1.0, tol=0.1, seed=seed, operator="particles")
    assert flow.average(lambda x: x[0] ** 2) == pytest.approx(0.25, rel=0.02)
