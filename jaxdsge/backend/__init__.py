"""Devices, batching, caches and XLA settings."""
