"""Periodic orbits, their multipliers and covariances, and the cycle expansions over them."""
