"""L on quadrature nodes that all the Gaussians share, in one and two dimensions."""
