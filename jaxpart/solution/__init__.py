"""The entry points `solve`, `refit` and `solve_on_grid`, and their results."""
