"""Losses, Levenberg-Marquardt and optax steps, and stopping. No geophysics."""
