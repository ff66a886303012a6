"""The inversion filter: where the data reveal the shocks, solve for them."""
