"""Decision rules as Taylor expansions around the steady state."""
