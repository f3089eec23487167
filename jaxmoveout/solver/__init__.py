"""Least squares with no geophysics: the noise model, losses, steps, stopping and the fit loop."""
