import numpy as np
import pytest
from gallery_cases import logistic
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

import jaxpart as jp
from jaxpart.partition.overlap import overlap


def exact_share(offset, large, small):
    """By Qhull: the intersection's volume over the smaller one's."""
    normals = np.concatenate([np.linalg.inv(large), np.linalg.inv(small)])
    shifts = np.concatenate([0 * offset, np.linalg.solve(small, offset)])
    faces, bounds = np.concatenate([normals, -normals]), np.concatenate([1 + shifts, 1 - shifts])
    ball = linprog(
        [0] * len(offset) + [-1], np.c_[faces, np.linalg.norm(faces, axis=1)], bounds, bounds=(None, None)
    )
    if ball.x[-1] < 1e-9:
        return 0.0
    corners = HalfspaceIntersection(np.c_[faces, -bounds], ball.x[:-1]).intersections
    return ConvexHull(corners).volume / abs(np.linalg.det(2 * small))


@given(st.integers(0, 10**6))
def test_overlap_is_exact_in_the_plane(seed):
    rng = np.random.default_rng(seed)
    offset, (large, small) = rng.normal(size=2) / 2, rng.normal(size=(2, 2, 2))
    assert overlap(offset, np.linalg.inv(large), small) == pytest.approx(
        exact_share(offset, large, small), abs=1e-9
    )


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_overlap_of_parallel_cells(dim):
    shares = [overlap(np.full(dim, shift), np.eye(dim), np.eye(dim)) for shift in (0.0, 0.5, 2.0)]
    np.testing.assert_allclose(shares, [1, 0.75**dim, 0], atol=1e-14)


@pytest.mark.parametrize("dim", [3, 4])
def test_overlap_estimate_for_skewed_cells(dim):
    rng, errors = np.random.default_rng(0), []
    for _ in range(60):
        offset, small = 0.4 * rng.normal(size=dim), 0.9 * np.eye(dim) + 0.15 * rng.normal(size=(dim, dim))
        errors.append(overlap(offset, np.eye(dim), small) - exact_share(offset, np.eye(dim), small))
    assert np.sqrt(np.mean(np.square(errors))) < 0.08 and np.abs(errors).max() < 0.2


@pytest.mark.parametrize(("noise", "size"), [(0.1, 21), (0.01, 90), (0.003, 200)])
def test_lozi_partition(noise, size):
    partition = jp.optimal_partition(jp.lozi(), noise)
    assert len(partition) == pytest.approx(size, rel=0.1)
    assert partition.cover > 0.99 and (np.diff(partition.periods) >= 0).all()
    np.testing.assert_array_equal(partition.covariances, jp.optimal_partition(jp.lozi(), noise).covariances)


@pytest.mark.parametrize("threshold", [0.3, 0.5])
def test_rule_against_brute_force(threshold):
    system = jp.lozi()
    partition = jp.optimal_partition(system, 0.1, threshold)
    kept = list(zip(np.asarray(partition.centers), np.asarray(partition.axes), strict=True))

    def share(first, second):
        small, large = sorted([first, second], key=lambda cell: abs(np.linalg.det(cell[1])))
        return exact_share(small[0] - large[0], large[1], small[1])

    assert all(share(a, b) < threshold for i, a in enumerate(kept) for b in kept[:i])
    for orbit in jp.find_orbits(system, 5):
        split = jp.split_covariance([system.jacobian(x) for x in orbit.points], 0.1 * np.eye(2))
        for x, *parts in zip(orbit.points, *split[:2], strict=True):
            axes = np.stack([np.sqrt(w[-1]) * v[:, -1] for w, v in map(np.linalg.eigh, parts)], 1)
            earlier = kept[: int((partition.periods <= orbit.period).sum())]
            assert any(share((x, axes), cell) >= threshold for cell in earlier)


def test_marginal_orbit_is_left_out():
    with pytest.warns(jp.ConvergenceWarning, match="marginal"):
        partition = jp.optimal_partition(jp.Map(logistic, 3.0, (-0.5, 1.5)), 1e-4)
    assert partition.marginal_orbits == 1
    np.testing.assert_allclose(partition.covariances, [[[1e-4 / 8]]])


@pytest.mark.slow
def test_limits_are_reported():
    with pytest.warns(jp.ConvergenceWarning, match="reached max_period"):
        assert not jp.optimal_partition(jp.lozi(), 0.01, max_period=5).finished
    with pytest.raises(ValueError, match="noise is so weak.*max_size"):
        jp.solve(jp.lozi(), 1e-12, operator="pieces")
    with pytest.raises(ValueError, match="domain holds no periodic orbit"):
        jp.solve(jp.lozi(domain=([2, 2], [3, 3])), 0.01)
    with pytest.raises(ValueError, match="overlap"):
        jp.optimal_partition(jp.lozi(), 0.01, overlap=1.5)
    with pytest.raises(ValueError, match="noise never reaches"):
        jp.solve(jp.lozi(b=0), [0, 0.01])
