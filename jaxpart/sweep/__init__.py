"""Many solves at once: across noise levels, parameters, devices and machines."""
