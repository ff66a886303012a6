"""From a state space and data to a likelihood value."""
