"""Polynomials on grids, and the regions that the grids cover."""
