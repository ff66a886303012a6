"""Metropolis-Hastings samplers."""
