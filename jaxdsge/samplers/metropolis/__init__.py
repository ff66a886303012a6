"""Samplers whose chains each make one kind of Metropolis move."""
