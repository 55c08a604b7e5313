"""What follows from a solution: its spectrum, correlations, inverse problems and distances."""
