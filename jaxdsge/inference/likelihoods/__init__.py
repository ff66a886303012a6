"""The likelihood of a model or a state space, and what its filter says about the data."""
