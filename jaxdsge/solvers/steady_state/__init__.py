"""The deterministic steady state, and the linearisation there."""
