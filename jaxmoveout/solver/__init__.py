"""Losses, Levenberg-Marquardt steps and stopping. No geophysics."""
