"""Problems, their inversion and its result."""
