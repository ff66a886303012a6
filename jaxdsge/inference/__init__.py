"""Likelihoods and moment conditions, and the optimisers and samplers that take them."""
