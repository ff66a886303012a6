"""Posteriors: drawing, saving, summarising and comparing them."""
