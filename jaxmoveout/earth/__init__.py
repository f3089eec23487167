"""Interfaces, layers, models and ray paths."""
