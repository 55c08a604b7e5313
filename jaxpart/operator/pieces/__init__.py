"""L on each Gaussian, through affine fits to the map. It works in any dimension."""
