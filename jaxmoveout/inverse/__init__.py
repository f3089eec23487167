"""Parameters, misfits, solvers, feasibility and ensembles."""
