"""The fit of the Gaussians: the paper's, and the refined one with either operator."""
