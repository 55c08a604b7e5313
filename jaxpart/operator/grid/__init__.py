"""A map's operator on the cells of a tensor grid, as a pure function of the map and the noise."""
