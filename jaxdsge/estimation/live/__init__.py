"""A run that the user watches and steers."""
