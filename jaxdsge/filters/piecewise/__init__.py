"""Filters for a state space that is linear within each regime of its constraints."""
