"""Devices, batching, caches, XLA settings, and tricks that only steer the compiler."""
