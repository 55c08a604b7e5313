"""A sum of Gaussians and its integrals. Nothing here knows of a map."""
