"""Filters that carry a Gaussian, or a sum of them: one recursion, and its integration rules."""
