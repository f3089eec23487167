"""Elastic media and the Christoffel equation."""
