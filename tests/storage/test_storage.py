import dataclasses
import io
import json
from collections import namedtuple

import jax
import numpy as np
import pytest
from references import DATA, plain, row_of, solved

import jaxpart as jp


@pytest.fixture
def path(tmp_path):
    solved("lozi", 0.1).save(tmp_path / "run.npz")
    return tmp_path / "run.npz"


@pytest.mark.oldest
def test_round_trip_is_bit_for_bit(path):
    solution, loaded = solved("lozi", 0.1), jp.load(str(path))
    assert jax.tree.structure(loaded) == jax.tree.structure(solution) and repr(loaded) == repr(solution)
    jax.tree.map(np.testing.assert_array_equal, loaded, solution)
    x = np.random.default_rng(0).uniform(-2, 2, (100, 2))
    np.testing.assert_array_equal(loaded.density(x), solution.density(x))
    assert loaded.average(lambda x: x[0]) == solution.average(lambda x: x[0])
    with np.load(path, allow_pickle=False) as file:
        assert (
            file["format_version"] == 6
            and json.loads(str(file["jaxpart"]))["library_version"] == jp.__version__
        )


def test_parameters_of_any_form(path):
    params = [1.0, (np.arange(3), None), {"x": {"y": 2.0}}, namedtuple("Pair", "a b")(3.0, 4.0)]
    dataclasses.replace(solved("lozi", 0.1), params=params, noise=None).save(path)
    loaded = jp.load(path)
    np.testing.assert_equal(loaded.params, [*params[:3], {"a": 3.0, "b": 4.0}])
    assert loaded.noise is None


@pytest.mark.parametrize(("version", "operator"), [(1, "pieces"), (2, "nodes"), (3, "nodes")])
@pytest.mark.slow
def test_each_version_still_opens_and_starts_a_refit(version, operator, tmp_path):
    jp.load(DATA / f"solution_v{version}.npz").save(tmp_path / "again.npz")
    old, exact = jp.load(tmp_path / "again.npz"), row_of("lozi", 0.1)
    assert old.operator == operator
    assert old.escape_rate == pytest.approx(exact["escape_rate"], rel=1e-3) and old.settings.tol == 1e-3
    assert old.average(lambda x: x[0] ** 2) == pytest.approx(exact["mean_x2"], rel=1e-3)
    moved = jp.refit(old, jp.lozi(1.9), 0.1)
    assert moved.escape_rate == pytest.approx(plain(jp.lozi(1.9), 0.1).escape_rate, rel=1e-3)


def test_failed_write_keeps_the_old_file(path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        solved("lozi", 0.1).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_truncated_foreign_and_newer_files(path):
    good, arrays = path.read_bytes(), dict(np.load(path))

    def packed(**arrays):
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        return buffer.getvalue()

    for content, reason in [
        *((good[:length], "truncated") for length in (0, 3, 100, len(good) // 2, len(good) - 5)),
        (b"a,b\n1,2\n", "not written by jaxpart"),
        (packed(x=np.array([{}], dtype=object)), "not written by jaxpart"),
        (packed(**arrays | {"format_version": 7}), "newer jaxpart"),
        (packed(**arrays | {"weights": np.ones(2)}), "damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"path.*{reason}"):
            jp.load(path)


def test_saving_keeps_a_link_and_a_private_mode(path):
    path.chmod(0o600)
    (link := path.with_name("link.npz")).symlink_to(path)
    dataclasses.replace(solved("lozi", 0.1), params=7.0).save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600 and jp.load(path).params == 7


def test_csv_in_the_home_folder_holds_no_formula(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    jp.Sweep({"=a": np.array([-1.0])}, [solved("lozi", 0.1)], ["@risk"]).to_csv("~/rates.csv")
    header, row = (tmp_path / "rates.csv").read_text().splitlines()
    assert header.startswith("'=a,") and row.startswith("-1.0,") and row.endswith(",'@risk")
