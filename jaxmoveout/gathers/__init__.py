"""Synthetic gathers, semblance and picking."""
