"""NMO ellipses, Dix averaging, and nonhyperbolic and converted-wave moveout."""
