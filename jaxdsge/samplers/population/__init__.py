"""Samplers whose chains learn from each other, and their moves."""
