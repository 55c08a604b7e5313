"""Answers from many trajectories: densities, rare escapes and Lyapunov exponents."""
