"""Tensor grids."""

import numpy as np


def product_grid(axes: list[np.ndarray]) -> np.ndarray:
    """All combinations of the axes' values, of shape (n, d), the last axis varying fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
