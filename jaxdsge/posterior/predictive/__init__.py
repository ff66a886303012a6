"""Distributions of what the parameters imply, over prior or posterior draws."""
