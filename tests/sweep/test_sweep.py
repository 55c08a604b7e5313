import csv
import importlib
import io
import shutil

import numpy as np
import pytest
from references import DATA, LINE, NOISY_MAPS, REPEATS, plain

import jaxpart as jp
from jaxpart.operator.pieces.shapes import capacity_for
from jaxpart.partition import catalog
from jaxpart.sweep.batching import choose_capacities
from jaxpart.sweep.checkpoint import Checkpoint

# The name jaxpart.sweep belongs to the function.
bands = importlib.import_module("jaxpart.sweep.bands")
NOISES = [0.1, 0.097, 0.094]


@pytest.mark.slow
def test_both_axes_with_labels_and_csv():
    result = jp.sweep(jp.lozi(), NOISES[:2], {"a": [1.84, 1.85, 1.86]})
    exact = [[plain(jp.lozi(a), noise).escape_rate for a in (1.84, 1.85, 1.86)] for noise in NOISES[:2]]
    assert (
        result.converged.all() and (np.abs(result.escape_rate - exact) < 3 * result.escape_rate_error).all()
    )
    assert result[1, 2].params["a"] == 1.86 and "6 of 6" in repr(result)
    assert result.to_xarray().escape_rate.sel(noise=0.097, a=1.84) == result[1, 0].escape_rate
    result.to_csv(text := io.StringIO())
    last = list(csv.DictReader(text.getvalue().splitlines()))[-1]
    assert [float(last[name]) for name in ("noise", "a", "escape_rate")] == [
        0.097,
        1.86,
        result.escape_rate[1, 2],
    ]


def test_orbits_and_covariances_are_computed_once(monkeypatch):
    periods, level = [], catalog._level
    monkeypatch.setattr(catalog, "_level", lambda *args: periods.append(args[2].shape[1]) or level(*args))
    assert jp.sweep(jp.lozi(), NOISES).partition_size.all()
    assert periods == list(range(1, len(periods) + 1))


@pytest.mark.slow
def test_one_failure_spoils_no_other():
    with pytest.warns(jp.ConvergenceWarning, match="1 of 2 points.*max_memory"):
        result = jp.sweep(jp.lozi(), [1e-12, 0.1], operator="nodes")
    assert result.converged.tolist() == [False, True] and np.isnan(result[0].escape_rate)
    assert result.escape_rate[1] == pytest.approx(NOISY_MAPS[0]["escape_rate"], rel=1e-3)
    assert "converged      no" in repr(result[0])


def test_checkpoint_resumes_and_refuses_another_problem(tmp_path, monkeypatch):
    folder, write, solved = tmp_path / "points", Checkpoint.write, []

    def write_then_die(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "write", write_then_die)
        jp.sweep(jp.lozi(), NOISES, checkpoint=folder)
    whole, task = jp.sweep(jp.lozi(), NOISES), bands.answer_fields
    monkeypatch.setattr(bands, "answer_fields", lambda *arguments: solved.append(1) or task(*arguments))
    resumed = jp.sweep(jp.lozi(), NOISES, checkpoint=folder)
    np.testing.assert_allclose(resumed.escape_rate, whole.escape_rate, REPEATS)
    assert len(solved) == 2
    for system, noises, options in [
        (jp.henon(1.85), NOISES, {}),
        (jp.lozi(b=0.3000001), NOISES, {}),
        (jp.lozi(), NOISES[::-1], {}),
        (jp.lozi(), NOISES, {"tol": 0.01}),
        (jp.lozi(), NOISES, {"operator": "pieces"}),
    ]:
        with pytest.raises(ValueError, match="checkpoint.*different problem"):
            jp.sweep(system, noises, checkpoint=folder, **options)
    with pytest.raises(ValueError, match="checkpoint.*other files"):
        jp.sweep(jp.lozi(), NOISES, checkpoint=tmp_path)


def test_checkpoint_of_version_1_resumes(tmp_path):
    folder = shutil.copytree(DATA / "checkpoint_v1", tmp_path / "points")
    result = jp.sweep(jp.lozi(), NOISES[:2], checkpoint=folder)
    assert [point.operator for point in result] == ["pieces", "nodes"] and result.converged.all()
    assert result[0].escape_rate == jp.load(DATA / "checkpoint_v1" / "point-0.npz").escape_rate
    assert result[1].escape_rate == pytest.approx(plain(jp.lozi(), NOISES[1]).escape_rate, rel=1e-5)


def test_checkpoint_of_version_2_resumes(tmp_path):
    folder = shutil.copytree(DATA / "checkpoint_v2", tmp_path / "points")
    result = jp.sweep(LINE, [0.1, 0.11], checkpoint=folder)
    with np.load(DATA / "checkpoint_v2" / "point-0.npz") as file:
        assert file["format_version"] == 2 and result[0].escape_rate == file["escape_rate"]
    for noise, point, moment in zip([0.1, 0.11], result, result.average(lambda x: x @ x), strict=True):
        exact = plain(LINE, noise)
        assert exact.distance(point) < 1e-6 and moment == pytest.approx(
            exact.average(lambda x: x @ x), rel=1e-6
        )


def test_any_sizes_are_padded_to_four_lengths():
    sizes = np.geomspace(21, 200, 32).astype(int).tolist()
    capacities = choose_capacities(sizes, 2)
    assert len(set(capacities.values())) == 4 and all(
        capacities[size] >= capacity_for(size, 2) for size in sizes
    )


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"noise": []}, "noise"),
        ({"noise": [0.1, -1]}, "noise"),
        ({"noise": 0.1}, "nothing is swept"),
        ({"noise": 0.1, "params": {"c": [1]}}, "no entry 'c'"),
        ({"noise": 0.1, "params": {"a": 1.8}}, "params"),
        ({"noise": [0.1], "gradient": True, "method": "paper"}, "gradient"),
        ({"noise": [0.1], "tolerance": 0.1}, "tolerance"),
    ],
)
def test_bad_arguments(arguments, reason):
    with pytest.raises(ValueError, match=reason):
        jp.sweep(jp.lozi(), **arguments)


@pytest.mark.slow
def test_chunks_under_vmap_are_as_accurate():
    result = jp.sweep(jp.lozi(), NOISES, chunk_size=2, operator="pieces")
    exact = [plain(jp.lozi(), noise).escape_rate for noise in NOISES]
    assert (
        result.converged.all() and (np.abs(result.escape_rate - exact) < 3 * result.escape_rate_error).all()
    )
