"""Particle filters: one recursion, and its proposals."""
