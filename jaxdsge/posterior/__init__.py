"""What is done with draws: summaries, marginal likelihoods, bands, reports and saved runs."""
