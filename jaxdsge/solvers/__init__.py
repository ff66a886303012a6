"""From a model to its decision rules."""
