"""From a model to the smallest problem that a grid has to solve."""
