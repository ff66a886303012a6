"""The default sampler: a search for modes, and chains that move within and between them."""
