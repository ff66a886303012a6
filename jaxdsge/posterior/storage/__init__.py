"""The saved-run format, which docs/saved-runs.md describes."""
