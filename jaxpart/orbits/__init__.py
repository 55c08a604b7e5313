"""Periodic orbits, their multipliers and their covariances."""
