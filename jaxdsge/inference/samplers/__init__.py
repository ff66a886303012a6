"""Samplers. Each sees only a `Target`."""
