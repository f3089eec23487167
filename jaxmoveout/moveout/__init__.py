"""NMO ellipses, nonhyperbolic and converted-wave moveout, layer stripping."""
