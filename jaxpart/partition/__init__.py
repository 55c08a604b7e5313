"""Neighbourhoods of periodic points, pruned to the optimal partition."""
