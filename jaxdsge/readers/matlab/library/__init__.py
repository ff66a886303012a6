"""MATLAB's built-in functions, as far as calibrations and steady states use them."""
