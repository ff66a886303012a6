"""What is done with draws: summaries, evidence, bands, checkpoints and storage."""
