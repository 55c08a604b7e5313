"""The sampled error bar of the pieces, on the gallery's hard cases."""

import gallery
import pytest
from gallery_cases import cases

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "case",
    [c for c in cases() if c.hard or ("typed" in c.name and not c.held_out)],
    ids=lambda case: case.name,
)
def test_gallery_is_honest_by_pieces(case):
    row = gallery.measure(case, "refined", "pieces")
    assert row["honest"]
    assert case.hard or (row["status"] == "converged" and row["distance"] < 1e-4)
