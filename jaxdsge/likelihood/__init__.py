"""A solution, a filter and data, as one function of the parameters."""
