"""Circles and holes: the geometry, and bad input."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpart as jp
from jaxpart.systems.system import region_of

CYLINDER = jp.Map(lambda x, p: x, None, ([-1, 0], [2, 1]), [True, False], [([1.5, 0.2], [2.5, 0.6])])
COORDINATE = st.floats(-20, 20)


@given(COORDINATE, st.floats(0, 1), st.integers(-5, 5))
def test_a_whole_turn_changes_nothing(x, y, turns):
    region, here, there = region_of(CYLINDER), np.array([x, y]), np.array([x + 3 * turns, y])
    assert -1 <= region.wrap(there)[0] <= 2 and region.wrap(there)[1] == y
    np.testing.assert_allclose(region.shortest(there - here), 0, atol=1e-12)
    np.testing.assert_allclose(region.embed(there), region.embed(here), atol=1e-12)
    if abs(depth := np.cos(2 * np.pi * (x - 2) / 3) - 0.5) > 1e-9:
        assert region.inside(there) == (depth < 0 or not 0.2 <= y <= 0.6)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"periodic": [True]}, "periodic must be.*2 axes"),
        ({"periodic": "yes"}, "periodic must be"),
        ({"holes": [([2, 0], [3, 1])]}, "holes.*outside the domain"),
        ({"holes": [([0, 0], [0.6, 1]), ([0.5, -1], [1, 2])]}, "holes cover"),
        ({"holes": [([0.5, 0], [1.5, 1])], "periodic": True}, "holes cover"),
        ({"holes": [([0.5, 0.5], [0.4, 0.6])]}, "holes.*lower < upper"),
        ({"holes": [(0.2, 0.4)]}, "holes must be a list"),
        ({"holes": lambda p: [p["hole"]]}, r"holes\(params\) failed"),
    ],
)
def test_bad_geometry(arguments, text):
    with pytest.raises(ValueError, match=text):
        jp.Map(lambda x, p: x, None, ([0, 0], [1, 1]), **arguments)


def test_remainder_on_a_straight_axis_gets_a_hint():
    with pytest.warns(UserWarning, match="remainder on axis 0.*periodic=True"):
        jp.solve_on_grid(jp.Map(lambda x, p: 2 * x - jnp.floor(2 * x), None, (0, 1)), 0.01)
