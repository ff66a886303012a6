"""Filters that approximate the state's distribution by a Gaussian, or by a sum of Gaussians."""
