"""Names, constraints, ties and priors; the map between a model and a vector."""
