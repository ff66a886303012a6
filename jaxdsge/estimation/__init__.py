"""One estimation from start to end. Python and the command line share it."""
