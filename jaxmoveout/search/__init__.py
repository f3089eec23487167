"""The multistart search for the best minimum, from a poor start. It is a client of the fitter."""
