"""The refined fit and its sampled error bar, with L applied by pieces."""
