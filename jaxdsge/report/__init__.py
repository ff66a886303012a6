"""Tables, pictures and pages, from plain arrays and frames."""
