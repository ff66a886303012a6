"""From a log density to its maximum."""
