import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpart as jp

BOX = ([-1, -1], [1, 1])
NUMBERS = st.integers(-9, 9)


@given(st.lists(NUMBERS, min_size=2, max_size=5).filter(any), NUMBERS, st.sampled_from([1, -1]))
def test_coordinates_of_a_section_are_an_isometry_of_its_plane(normal, offset, direction):
    section, u = (
        jp.Section(normal, offset, direction),
        np.random.default_rng(0).normal(size=(2, len(normal) - 1)),
    )
    x = section.point(u)
    np.testing.assert_allclose(x @ np.array(normal), offset, atol=1e-12)
    np.testing.assert_allclose(section.coordinates(x), u, atol=1e-12)
    assert np.linalg.norm(x[0] - x[1]) == pytest.approx(np.linalg.norm(u[0] - u[1]))


def test_a_flow_is_a_pytree_with_the_textbook_divergence():
    assert jnp.trace(jp.lorenz().jacobian([1.0, 2.0, 3.0])) == pytest.approx(-41 / 3)
    assert jax.grad(lambda flow: flow([1.0, 2.0, 3.0])[2])(jp.rossler().with_params(c=4)).params["c"] == -3


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: jp.Flow(None, None, BOX), "v must be a function"),
        (lambda: jp.Flow(lambda x, p: x[0], None, BOX), r"v must return shape \(2,\)"),
        (lambda: jp.Flow(lambda x, p: np.array(x), None, BOX), "v cannot be traced"),
        (lambda: jp.Flow(lambda x, p: x, None, BOX, period=1), r"v\(x, params, t\) failed"),
        (lambda: jp.Flow(lambda x, p, t: x, None, BOX, period=-1), "period must be a positive"),
        (
            lambda: jp.find_orbits(jp.Flow(lambda x, p: x, None, BOX, periodic=True), 1),
            "periodic axes.*find_orbits",
        ),
        (lambda: jp.Flow(lambda x, p: x), "domain must be"),
        (lambda: jp.lorenz(rho=np.nan), "params must hold finite"),
        (lambda: jp.Section([0, 0], 1), "normal must be"),
        (lambda: jp.Section([0, 1], [1, 2]), "offset must be"),
        (lambda: jp.Section([0, 1], 1, 0), "direction must be"),
        (lambda: jp.find_orbits(jp.lorenz()), "section must be a Section"),
        (
            lambda: jp.find_orbits(jp.lorenz(), section=jp.Section([0, 0, 1], 500)),
            "section misses the domain",
        ),
        (lambda: jp.find_orbits(jp.lozi(), section=jp.Section([0, 1])), "section is for a Flow"),
        (lambda: jp.optimal_partition(jp.lorenz(), 0.1), "use solve or return_map"),
        (lambda: jp.return_map(jp.lozi(), jp.Section([0, 1]), 0.1), "flow must be a Flow"),
        (
            lambda: jp.return_map(jp.lorenz(), jp.Section([0, 0, 1], 27), 0.1, domain=(0, 1)),
            "domain must be a box",
        ),
        (lambda: jp.simulate(jp.lorenz(), 1.0, time_step=0), "time_step must be"),
        (lambda: jp.simulate(jp.lozi(), 1.0, time_step=0.1), "for a Flow"),
        (lambda: jp.return_time(None, jp.lozi()), "return_map gave"),
    ],
)
def test_bad_input(call, reason):
    with pytest.raises(ValueError, match=reason):
        call()
