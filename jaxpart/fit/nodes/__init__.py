"""The refined fit with L applied on nodes: regression of the Gaussians on its fixed point."""
