"""Run a file's statements in order, over one state of parameters, shocks and options."""
