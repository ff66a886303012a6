"""Whether the data can tell the parameters apart."""
