"""L applied to walkers: each takes a noisy step, and one that escapes copies a survivor."""
