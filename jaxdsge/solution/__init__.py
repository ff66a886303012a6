"""What is done with decision rules: simulation, responses, moments and Euler errors."""
