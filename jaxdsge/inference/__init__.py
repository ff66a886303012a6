"""Likelihoods, samplers and model comparison."""
