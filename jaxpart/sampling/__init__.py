"""Answers from noisy trajectories."""
