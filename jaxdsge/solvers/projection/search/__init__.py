"""The search for a domain and a level, by solving and simulating candidates."""
