import csv
import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gallery_cases import logistic
from matplotlib import pyplot
from nystrom import reference
from references import LINE, RARE_RATES, plain

import jaxpart as jp
from jaxpart._numerics.compiling import Kernel
from jaxpart.sweep import bands

slow = pytest.mark.slow
LOGISTIC = jp.Map(lambda x, p: logistic(x, p["r"]), {"r": 4.0}, (0, 1))


def watched(monkeypatch, owner, name, record):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(record(*a, **k)) or original(*a, **k))
    return calls


@slow
def test_launches_and_transfers_do_not_grow_with_the_points(monkeypatch, tmp_path):
    counts = []
    for size in (3, 13):
        values, folder = np.linspace(3.95, 4.05, size), tmp_path / str(size)
        with monkeypatch.context() as patch:
            launches = watched(patch, Kernel, "__call__", lambda *a, **k: not jp._checks.is_traced((a, k)))
            fetches = watched(
                patch,
                jax,
                "device_get",
                lambda tree: any(isinstance(x, jax.Array) for x in jax.tree.leaves(tree)),
            )
            puts = watched(patch, jax, "device_put", lambda *a, **k: True)
            result = jp.sweep(LOGISTIC, 1e-3, {"r": values}, checkpoint=folder, chunk_size=64)
        counts.append((sum(launches), sum(fetches), sum(puts)))
        exact = [reference(LOGISTIC.with_params(r=r), 1e-3).escape_rate for r in values]
        assert (np.abs(result.escape_rate - exact) < 3 * result.escape_rate_error).all()
    assert counts[0] == counts[1] and counts[0][0] > 0


@slow
def test_a_full_device_halves_the_chunk(monkeypatch):
    lengths, solve = [], bands.solve_chunk

    def small_device(plan, problems, *arguments, **keywords):
        lengths.append(len(problems.noise.matrix))
        if lengths[-1] > 3:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return solve(plan, problems, *arguments, **keywords)

    monkeypatch.setattr(bands, "solve_chunk", small_device)
    assert jp.sweep(LOGISTIC, np.linspace(1e-3, 2e-3, 6), chunk_size=100).converged.all() and lengths == [
        6,
        3,
        3,
    ]


def test_an_error_in_a_chunk_leaves_its_points_to_solve(monkeypatch):
    def failing(*arguments, **keywords):
        raise jax.errors.JaxRuntimeError("INTERNAL: the map failed at one of the points")

    monkeypatch.setattr(bands, "solve_chunk", failing)
    exact = [reference(LOGISTIC, noise).escape_rate for noise in (1e-3, 2e-3)]
    with pytest.warns(UserWarning, match="one by one.*the map failed"):
        np.testing.assert_allclose(
            jp.sweep(LOGISTIC, [1e-3, 2e-3], chunk_size=2).escape_rate, exact, rtol=1e-4
        )


@pytest.mark.oldest
def test_a_point_gets_its_own_partition_and_a_compact_fit(tmp_path):
    result = jp.sweep(LOGISTIC, [1e-3, 1.4e-3, 2e-3], checkpoint=tmp_path)
    exact, saved = reference(LOGISTIC, 2e-3), jp.load(tmp_path / "point-2.npz")
    assert exact.distance(saved) < 1e-9 and exact.distance(result[2]) < 1e-6
    assert result.basis_size[2] < len(saved.weights) and result[2].escape_rate == saved.escape_rate
    assert result.partition_size.tolist() == [
        len(jp.optimal_partition(LOGISTIC, noise)) for noise in result.coords["noise"]
    ]
    assert result.average(lambda x: x[0])[2] == pytest.approx(
        float(result[2].average(lambda x: x[0])), rel=1e-6
    )
    assert pickle.loads(pickle.dumps(result)).basis_size.tolist() == result.basis_size.tolist()


@slow
def test_wells_and_rare_rates_keep_their_precision():
    """The shares are from an elimination without subtraction."""
    result = jp.sweep(jp.Map(lambda x, p: jnp.tanh(2 * x) + 0.02, None, (-3, 3)), [0.03, 0.015, 0.008])
    np.testing.assert_allclose(
        result.average(lambda x: x[0] < 0), [0.0919767260, 0.00969316346, 1.64768819e-4], 2e-3
    )
    rows = [row for row in RARE_RATES if row["map"] == "lozi"][:2]
    rates = jp.sweep(jp.lozi(1.6), [row["noise"] for row in rows]).escape_rate
    np.testing.assert_allclose(rates, [row["escape_rate"] for row in rows], 1e-4)


@slow
def test_gradient_in_the_result_the_tables_and_the_checkpoint(tmp_path):
    plain_run = jp.sweep(jp.lozi(), [0.1, 0.08], checkpoint=tmp_path)
    result = jp.sweep(jp.lozi(), [0.1, 0.08], checkpoint=tmp_path, gradient=True)
    rate = lambda a, noise: plain(jp.lozi(a), noise).escape_rate  # noqa: E731
    assert result.noise_gradient[1] == pytest.approx(
        (rate(1.85, 0.0801) - rate(1.85, 0.0799)) / 2e-4, rel=1e-4
    )
    assert result.params_gradient["a"][1] == pytest.approx(
        (rate(1.851, 0.08) - rate(1.849, 0.08)) / 2e-3, rel=1e-4
    )
    assert plain_run.noise_gradient is None and result.to_xarray(fits=False).params_gradient_b.shape == (2,)
    jp.sweep(jp.lozi(), [0.1, 0.08], checkpoint=tmp_path, gradient=True).to_csv(
        text := io.StringIO(), fits=False
    )
    assert (
        float(list(csv.DictReader(text.getvalue().splitlines()))[1]["noise_gradient"])
        == result.noise_gradient[1]
    )


@slow
def test_gradient_by_pieces_in_each_variance():
    result = jp.sweep(jp.lozi(), [[0.1, 0.1]], gradient=True, operator="pieces")
    up, down = (plain(jp.lozi(), [0.1, 0.1 + step]).escape_rate for step in (1e-4, -1e-4))
    assert result.noise_gradient.shape == (1, 2) and result.noise_gradient[0, 1] == pytest.approx(
        (up - down) / 2e-4, rel=0.02
    )


@slow
@pytest.mark.oldest
def test_gradient_in_a_factor_on_a_noise_function():
    def noise(x, factor=1.0):
        return factor * (0.2 + 0.05 * jnp.cos(x[0]))

    result = jp.sweep(LINE, noise, {"slope": [0.6]}, gradient=True)
    up, down = (
        reference(LINE.with_params(slope=0.6), lambda x, s=s: noise(x, s)).escape_rate for s in (1.001, 0.999)
    )
    assert result.noise_gradient[0] == pytest.approx((up - down) / 0.002, rel=1e-4)


@slow
def test_bifurcation_diagram():
    result = jp.sweep(LOGISTIC, 1e-4, {"r": np.linspace(3.5, 4, 100)})
    heights = jp.plot.bifurcation(result).collections[0].get_array()
    assert result.converged.all() and np.abs(heights.mean(0) - 1).max() < 0.01
    pyplot.close("all")
