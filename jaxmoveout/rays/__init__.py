"""Snell's law, zero-offset rays and two-point rays."""
