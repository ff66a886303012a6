"""From a parameter vector to the state space that a filter sees."""
