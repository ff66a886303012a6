"""Filtered, smoothed and forecast paths, and their decomposition by shock."""
