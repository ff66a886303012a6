"""Point estimates. Each optimiser sees only an `Objective`."""
