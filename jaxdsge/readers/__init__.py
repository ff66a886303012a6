"""From files to models and data."""
