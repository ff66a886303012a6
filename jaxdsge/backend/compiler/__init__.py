"""Tricks that exist only to steer the compiler, or to wait less for it."""
