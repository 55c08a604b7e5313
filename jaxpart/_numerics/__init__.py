"""Numerical helpers that know of no map: small matrices, batches, threads, compilation."""
