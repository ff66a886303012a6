"""Distributions, Gaussian moments and quadrature."""
