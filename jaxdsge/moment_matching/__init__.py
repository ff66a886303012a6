"""Estimation by matching statistics of the data with those of the model."""
