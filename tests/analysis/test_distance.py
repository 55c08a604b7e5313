import numpy as np
import pytest
from references import on_grid

import jaxpart as jp


def test_distance_between_two_gaussians():
    narrow, wide = (jp.solve_on_grid(jp.Map(lambda x, p: 0 * x, domain=(-9, 9)), v) for v in (1.0, 1.5))
    assert jp.distance(wide, narrow) == pytest.approx(1 + np.sqrt(2 / 3) - 2 * np.sqrt(0.8), rel=1e-4)
    with pytest.raises(ValueError, match="different domains"):
        jp.distance(narrow, on_grid("quartic", 0.0025))
