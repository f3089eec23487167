"""Array helpers, implicit differentiation, statuses and errors. No geophysics."""
