"""The piecewise-linear solution of a model with occasionally binding constraints."""
