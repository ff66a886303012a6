"""Distributions that are fitted to a posterior, for samplers to propose from."""
