"""Feasibility studies and noise ensembles."""
