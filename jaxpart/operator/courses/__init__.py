"""What follows from a given start: exits, evolving densities and the filter, on nodes all over the domain."""
