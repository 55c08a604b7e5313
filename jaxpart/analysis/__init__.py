"""What follows from a solution: its spectrum, correlations, inverse problems and distances.

Also the reduction of a stochastic flow to a noisy map, and back to averages over time.
"""
