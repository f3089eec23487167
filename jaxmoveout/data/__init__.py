"""The kinds of datum: their columns, units, default errors and predictions."""
